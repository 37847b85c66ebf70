# The paper's algorithm. The keys are the arguments of UnrolledDetector; the points come from the scenario.
layers: 10
linear: gamp
slab: gaussian
chain: per-user
damping: null
learn_damping: false
tie_damping: false
beta_prior: [1, 1, 1, 1]
first_prior: [1, 1]
learn_beta: false
gamma_prior: [1, 1]
learn_gamma: false
learn_calibration: false
correction: 0
damping_power: null
watch_fit: false
