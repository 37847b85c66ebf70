# The paper's link. Every other scenario changes a few of these.
users: 20
chips: 30
slots: 6
modulation: bpsk  # bpsk, qpsk, 16qam, 64qam, or points as [[re, im], ...]
activity: partial  # partial (Markov), full, burst, fixed
p_active: 0.3  # or [low, high]
p_off: 0.2  # partial: P(on→off)
burst_length: 3
snr_db: 9  # or [low, high]
channel: iid  # iid, correlated, multipath, dft
correlation: 0.9
paths: 4
antennas: 1
power_spread_db: 0
estimate_error: 0
channel_file: null  # your own H, in place of `channel`, `users` and `chips`
channel_variable: null
channel_frames: null  # first or last: the axis that counts a set's matrices
channel_parts: null  # where a real array holds real and imaginary parts: first, last, columns or none
held_out: 0.2  # a set's share for validation, and again for tests
codes: null  # a family or a piece, whose chips multiply the channel's
noise: null  # a piece; null is Gaussian. activity and channel take pieces too: {_target_: unrolled.Rician}
likelihood: null  # what detectors are told of it: noise for that piece itself, or another one. null is nothing
snr_of: null  # null or all: of all users' power in a chip. user: of one user's symbol, whatever the load
fixed_noise_var: null  # σ² itself, in place of snr_db
packet: null  # null is uncoded. Or the settings of an unrolled.Packet: {bits: 40, code: ldpc}
