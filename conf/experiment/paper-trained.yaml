# @package _global_
# The paper's algorithm at the paper's size, with damping and priors learned. It is the default run: longer
# training at higher SNR was worse at 9 dB, and 300 steps are too few to repay compiling.
defaults:
  - override /detector: learnable
  - override /scenario: paper
