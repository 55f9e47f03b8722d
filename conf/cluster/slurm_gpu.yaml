# @package _global_
# One GPU a job. A job that is pre-empted or runs out of time is requeued, and goes on from its checkpoint.
defaults:
  - override /hydra/launcher: submitit_slurm

device: cuda

hydra:
  mode: MULTIRUN
  launcher:
    gpus_per_node: 1
    cpus_per_task: 4
    mem_gb: 16
    timeout_min: 240
    max_num_timeout: 20
    additional_parameters:
      requeue: true
