# Passed to Lightning's Trainer; add any other of its arguments with +trainer.NAME=VALUE.
# Objects, such as callbacks, a logger or plugins, are each a _target_.
accelerator: cpu
devices: 1
