# @package _global_
# Minimises the validation SER. It needs the `optuna` extra.
defaults:
  - override /hydra/sweeper: optuna
hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
    sampler:
      seed: 0
    params:
      optimizer.damping_rate: tag(log, interval(0.003, 0.1))
      optimizer.prior_rate: tag(log, interval(0.01, 0.3))
      optimizer.earlier_layers: interval(0.0, 0.5)
