# @package _global_
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      detector.layers: 3,5,10,15
