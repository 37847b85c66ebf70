# @package _global_
# What is learnable. Each run's analytic column is the case in which nothing is.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      learn: damping,tied-damping,beta,gamma,priors,all
