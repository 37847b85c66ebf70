# @package _global_
# The network learns on single users. One layer gives it a user's channel in white noise, as the layers do under load.
defaults:
  - override /scenario: array-pilots
  - override /detector: array-pilot
scenario:
  users: 1
  p_active: 1
  snr_db: [-20, 0]
detector:
  layers: 1
data:
  batch_size: 32
  validation_frames: 2048
  tell_prior_every: 1
optimizer:
  steps: 7000
  validate_every: 500
  correction_rate: 0.004
test:
  snr_db: [-15]
  frames: 256
