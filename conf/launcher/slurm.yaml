# @package _global_
# One Slurm job for each run of a sweep. It needs the `slurm` extra.
defaults:
  - override /hydra/launcher: submitit_slurm
hydra:
  launcher:
    timeout_min: 120
    nodes: ${oc.select:trainer.num_nodes,1}
    tasks_per_node: ${unrolled.processes:${oc.select:trainer.devices,1}}  # with trainer=ddp, Slurm starts the ranks
    cpus_per_task: 2
    mem_gb: 8
