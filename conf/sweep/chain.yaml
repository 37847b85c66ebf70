# @package _global_
# What the Markov chain gains: with beliefs for each user, with pooled ones, and without it.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      detector.chain: per-user,pooled,independent
