defaults:
  - runtime: default
  - scenario: paper
  - detector: learnable
  - trainer: default
  - _self_
  - experiment: null
  - learn: null
  - sweep: null
  - launcher: null

output: runs/train/${oc.env:UNROLLED_RUN,${now:%Y-%m-%d_%H-%M-%S}}  # a folder that holds this run already is resumed
seed: 0
start_from: null  # a trained detector's name or path; of the `detector` settings only `learn` and your code apply
compile: false  # torch.compile each layer; pays from about a thousand steps

scenario:
  snr_db: [2, 9]

data:
  batch_size: 128  # frames a step, on each rank; with unknown channels 4
  validation_frames: 4096  # with unknown channels 64
  workers: 0
  estimate_noise_every: 0  # every n-th step runs with noise_var=None; 0 for never
  tell_p_off_every: null  # every n-th step gives the detector its scenario's p_off as a prior
  tell_prior_every: null  # likewise p_off and p_active, unless that is a range
  estimate_gains_every: null  # with unknown channels, every n-th step and validation batch has gains=None
  mix: []  # each step trains on the next of these variants of the scenario: [{users: 40}, {channel: correlated}]

optimizer:
  algorithm: null  # such as {_target_: torch.optim.AdamW, weight_decay: 0.1}. null is Adam
  scheduler: null  # such as {_target_: torch.optim.lr_scheduler.StepLR, step_size: 100}. null falls linearly after the first third
  steps: 300
  validate_every: 50  # also how often the checkpoints are written
  damping_rate: 0.02  # for calibration too, and for a linear stage of your own
  prior_rate: 0.08  # for the Beta and Gamma priors, and for a slab or a last stage of your own
  correction_rate: 0.01  # for networks: the correction, and a chain, a Refinement or a whole module of your own
  learning_rate: null  # one rate in place of the three
  piece_rate: null  # for a link's learned pieces; null takes learning_rate, or else 0.03
  earlier_layers: 0.1  # weight of the earlier layers' mean loss beside the last layer's
  max_gradient_norm: 1.0
  gradient_span: null  # cut the gradient after every n layers, counted from the last
  steps_per_layer: null  # layer by layer: so many steps with one layer, then with two, and so on; the rest with all
  freeze_earlier: null  # true: meanwhile only the newest layer learns, and what all layers share

test:  # the closing table
  snr_db: [3, 6, 9]
  p_active: null  # null keeps the scenario's
  frames: 20000  # with unknown channels 200

hydra:
  callbacks:
    summary:
      _target_: unrolled.training.sweep.SweepSummary
