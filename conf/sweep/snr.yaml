# @package _global_
# The training SNR. Every run is tested at the same `test.snr_db`.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scenario.snr_db: 3,6,9,[2,9]
