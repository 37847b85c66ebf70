# @package _global_
# Hydra's own settings, for all commands.
hydra:
  run:
    dir: ${unrolled.home:${output}}
  sweep:
    dir: ${unrolled.home:${output}}
  output_subdir: null  # checkpoints and result files record the settings, and a refused run leaves no trace
  job_logging:
    root:
      level: WARNING
      handlers: [console]
    handlers:
      file:
        delay: true
    formatters:
      simple:
        format: "warning: %(message)s"
  help:
    template: |
      Change a setting with key=value, choose from a group with group=name, and sweep with --multirun.

      == Groups ==
      $APP_CONFIG_GROUPS
      == Settings ==
      $CONFIG
