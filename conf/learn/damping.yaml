# @package detector
learn_damping: true
tie_damping: false
learn_beta: false
learn_gamma: false
