# Pilots from users who report every 12 to 31 slots, each at its own period.
defaults: [pilot, _self_]
chips: 28
slots: 28
activity:
  _target_: unrolled.PeriodicActivity
