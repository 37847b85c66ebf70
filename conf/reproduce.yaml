defaults:
  - runtime: default
  - scenario: paper
  - _self_

output: runs/reproduce/${oc.env:UNROLLED_RUN,${now:%Y-%m-%d_%H-%M-%S}}  # points that the folder holds already are kept
seed: 0
target_errors: 300
sweeps: 60
device: null  # where the detectors run, such as cuda. null is the CPU

axes:  # one figure each; what is not on the axis comes from the scenario
  layers: [1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 30]
  snr_db: [0, 1.5, 3, 4.5, 6, 7.5, 9]
  p_active: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]

groups:  # All run on the same stream of frames. A slower group stops sooner.
  detectors:
    detectors: [sbl, pcsbl, paper, paper-trained, ep-bpsk]
    max_frames: 60000
    bounds: false
  genie:
    detectors: [genie]
    max_frames: 60000
    bounds: true
  oracle:
    detectors: [oracle-lmmse]
    max_frames: 8192
    bounds: true
  optimal:
    detectors: [optimal]
    max_frames: 12288
    bounds: true
