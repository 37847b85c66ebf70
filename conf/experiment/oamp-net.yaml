# @package _global_
# The rival OAMP-Net2, on the paper's link or on any other with known channels.
defaults:
  - override /detector: rival-oamp-net
optimizer:
  steps: 1000
  validate_every: 200
  earlier_layers: 0.02
