# Shared by every command on a cohort.
defaults:
  - _self_
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none

out: runs/${now:%Y%m%d-%H%M%S}
seed: 0

hydra:
  output_subdir: null
  job:
    chdir: false
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: .jobs/${hydra.job.num}
  callbacks:
    summary:
      _target_: sleepnet.config.launching.Sweep
  help:
    app_name: sleepnet ${hydra.job.name}
    template: |
      usage: sleepnet ${hydra.job.name} [GROUP=OPTION ...] [KEY=VALUE ...] [-m]

      Choose options as in dataset=psg, and change values as in dataset.root=DIR.
      With -m, a list of values such as seed=0,1,2 runs a sweep.
      --cfg job shows the settings without running, and --config-dir DIR adds a folder of your own options.

      == Groups ==
      $APP_CONFIG_GROUPS
      == Values ==
      $CONFIG
