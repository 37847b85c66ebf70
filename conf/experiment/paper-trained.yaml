# @package _global_
# The paper's algorithm with damping and priors learned. It is the default run.
# Longer training at higher SNR was worse at 9 dB, and 300 steps are too few to repay compiling.
defaults:
  - override /detector: learnable
  - override /scenario: paper
