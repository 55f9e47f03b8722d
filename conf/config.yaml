# The keys, their types and their defaults are in torchfade/app/keys/config.py.
defaults:
  - schema
  - _self_
  - channel: rayleigh
  - experiment: null
  - cluster: null
  - override hydra/help: torchfade
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  job:
    name: torchfade
    chdir: false
  # result.json holds the resolved settings.
  output_subdir: null
  callbacks:
    summary:
      _target_: torchfade.app.sweeps.summary.NoteSweep
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${process_id:}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${process_id:}
    subdir: ${hydra.job.num}_${varied:${hydra.overrides.task}}
