# @package _global_
# As joint-bpsk, with only its steps and priors learned.
# At a high SNR, a learned correction lets silent users copy active ones.
defaults: [joint-bpsk, _self_]
detector:
  correction: 0
  learn_calibration: false
