# One run over several processes, each with its own frames.
defaults: [default, _self_]
strategy: ddp
devices: 2
num_nodes: 1
