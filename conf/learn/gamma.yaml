# @package detector
learn_damping: false
tie_damping: false
learn_beta: false
learn_gamma: true
