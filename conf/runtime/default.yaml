# @package _global_
# Hydra's own settings, for all three commands.
hydra:
  run:
    dir: ${output}
  sweep:
    dir: ${output}
  output_subdir: null  # checkpoints and result files record the settings, and a refused run leaves no trace
  job_logging:
    handlers:
      file:
        delay: true
  help:
    template: |
      Change a setting with key=value, choose from a group with group=name, and sweep with --multirun.

      == Groups ==
      $APP_CONFIG_GROUPS
      == Settings ==
      $CONFIG
