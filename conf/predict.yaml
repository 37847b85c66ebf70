defaults:
  - runtime: default
  - scenario: paper
  - _self_

output: runs/predict/${oc.env:UNROLLED_RUN,${now:%Y-%m-%d_%H-%M-%S}}
seed: 0  # for the starting weights of a _target_
detectors: [paper]  # as for evaluate
axis: snr_db  # any key of the scenario, or of a piece
values: null  # null takes the scenario's own
target: null  # such as 0.001: find the fewest chips that reach this error rate at each value
noise: scenario  # what the detectors are told of the noise. null is nothing
samples: null  # symbols that stand in for infinitely many. null is up to 240,000
