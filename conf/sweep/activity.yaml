# @package _global_
# The training p_a. Every run is tested at the same one.
test:
  p_active: 0.3
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scenario.p_active: 0.1,0.3,0.5,[0.1,0.5]
