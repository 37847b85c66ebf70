# The paper's detector with the slab of ring_slab.py.
defaults: [paper, _self_]
slab:
  _target_: ring_slab.RingSlab
  radius: 1.0
learn_damping: true
learn_beta: true
