# @package detector
learn_damping: false
tie_damping: false
learn_beta: true
learn_gamma: false
