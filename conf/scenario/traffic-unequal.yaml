# Pilots from users who differ up to a hundredfold in how often they are active.
defaults: [pilot, _self_]
chips: 28
slots: 28
activity:
  _target_: unrolled.UnequalActivity
