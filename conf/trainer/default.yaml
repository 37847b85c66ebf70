# Passed to Lightning's Trainer; add any other of its arguments with +trainer.NAME=VALUE.
accelerator: cpu
devices: 1
