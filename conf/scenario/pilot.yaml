# Pilots over unknown channels. The keys are those of FadingScenario, which `payload` selects.
payload: pilots  # pilots, or data after one pilot slot
users: 200
chips: 30
slots: 6
antennas: 4
modulation: bpsk  # of data
activity: partial  # partial (Markov), full, burst, fixed; with data only full or fixed
p_active: 0.1  # or [low, high]
p_off: 0.2
burst_length: 3
snr_db: 10  # or [low, high]
codes: random-phase  # gaussian, random-phase, dft, zadoff-chu
power_spread_db: 0
cell_radius: null  # in metres. With it, gains follow the path loss, and the SNR is as if all were at the edge
min_distance: 50
loss_at_1km_db: 128.1
loss_per_decade_db: 36.7
shadowing_db: 0
codes_file: null  # your own codes, in place of `codes`, `users` and `chips`; as `channel_file` and its keys
codes_variable: null
codes_frames: null
codes_parts: null
held_out: 0.2
channel: null  # a piece for the fading; null is Rayleigh
noise: null
likelihood: null
snr_of: null
fixed_noise_var: null
channel_prior: null  # what the ofdm receivers are given; null takes the channel's own
pilot_slots: null  # with data; null is [0]
codes_by_slot: null  # true draws new codes for each slot
sites: null  # with pilots and a cell_radius: the antennas stand at so many places in the cell
packet_slots: null  # with data: packets of so many slots start in any slot. null fills the frame
packet: null  # with data; null is uncoded. Or the settings of an unrolled.Packet: {bits: 40, code: ldpc}
