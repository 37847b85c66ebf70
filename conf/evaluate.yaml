defaults:
  - runtime: default
  - scenario: paper
  - _self_
  - launcher: null

output: runs/evaluate/${oc.env:UNROLLED_RUN,${now:%Y-%m-%d_%H-%M-%S}}  # points that the folder holds already are kept
seed: 0
detectors: [sbl, pcsbl, paper, paper-trained, genie]  # names, bounds or checkpoint paths. auto takes the best name for each point
axis: snr_db  # layers, active_users, ebn0_db, any key of the scenario, or one of a piece, such as channel.k_factor
values: null  # null takes the axis's entry in `default_values`
links: null  # whole links as the axis: changes to the scenario by name, as in {small: {users: 20}, large: {users: 80, chips: 120}}
reference: null  # one of the detectors: also print and draw the others' errors over its own
latex: false  # also write a booktabs table, such as ser.tex
metrics: null  # your own, as in [{_target_: unrolled.Metric, name: frame_error, function: my_file.frame_errors}]
metric: null  # whose errors end a point. null is ser, and packet_loss on a link with packets
target_errors: 200  # of the best detector; null always runs to max_frames
max_frames: 100000
estimate_noise: false
estimate_gains: false  # with unknown channels
estimate_channel_prior: false  # for the ofdm receivers
estimate_offsets: false  # likewise, with data: each user's timing and frequency offset
prior: null  # scenario, fitted, {p_active: 0.3, p_off: 0}, or these by detector: {ep-bpsk: fitted}
noise: null  # scenario tells the detectors the link's own noise. Or a likelihood, or these by detector
feedback: false  # with packets: true puts the decoder into the detectors' loops, and both measures each way
false_alarm_rate: null  # such as 0.01: also the missed detections at the threshold that gives it
target: null  # such as 0.01: search between the values for where each detector's metric crosses it
resolution: null  # of that search. null is 1 for whole numbers and 0.1 for dB
predict: false  # also draw what state evolution predicts
pieces_from: null  # a checkpoint that was trained together with the scenario's learned pieces
device: null  # where the detectors run, such as cuda. null is the CPU
sweeps: 100  # of the sampler behind `optimal`

default_values:
  snr_db: [0, 3, 6, 9]
  ebn0_db: [0, 3, 6, 9]
  p_active: [0.1, 0.2, 0.3, 0.4, 0.5]
  layers: [1, 2, 3, 4, 6, 8, 10]
  users: [10, 20, 30, 40, 60]
  chips: [10, 15, 20, 30, 40]
  slots: [1, 2, 4, 6, 12]
  antennas: [1, 2, 4, 8]
  active_users: [4, 8, 12, 16]

default_receivers:  # in place of `detectors` with unknown channels, by the scenario's payload
  pilots: null  # null is the shipped receivers that suit the link, its baselines and its bound
  data: null

hydra:
  callbacks:
    merge:
      _target_: unrolled.cli.merging.MergeParts
