# ep-bpsk's layers with the chain of window_chain.py. start_from=ep-bpsk gives it the other parts' weights.
defaults: [ep, _self_]
layers: 16
chain:
  _target_: window_chain.WindowChain
learn_beta: false
