# The paper's link with QPSK.
defaults: [paper, _self_]
modulation: qpsk
