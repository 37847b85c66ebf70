# Activity and channels from pilots. The keys are the arguments of UnrolledReceiver.
layers: 16
linear: ep
slab: pilot
chain: pooled
damping: null
learn_damping: true
tie_damping: false
beta_prior: [1, 1, 1, 1]
first_prior: [1, 1]
learn_beta: true
gain_prior: [6, 2]
learn_gamma: true
learn_calibration: false  # with many antennas, a percent of bias in a variance costs more than it gains
correction: 0
damping_power: null
watch_fit: false
