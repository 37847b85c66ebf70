defaults:
  - runtime: default
  - scenario: paper
  - _self_

output: runs/complexity/${oc.env:UNROLLED_RUN,${now:%Y-%m-%d_%H-%M-%S}}
seed: 0  # for the starting weights of a _target_
detectors: [lmmse, paper, paper-trained, ep-bpsk, list-bpsk]  # as for evaluate
frames: null  # in one call; 1 gives the latency. null is up to 1,024, and fewer on a large link
accelerated: true  # also time the built-in detectors on their fast path
