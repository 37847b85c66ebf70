# @package _global_
# The rival LISTA, on any link with one fixed matrix, such as scenario=pilot-fixed.
defaults:
  - override /detector: rival-lista
  - override /scenario: fixed-codes
optimizer:
  steps: 1200
  validate_every: 300
  learning_rate: 0.02
