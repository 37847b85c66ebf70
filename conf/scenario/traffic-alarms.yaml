# Pilots from users who are woken together by events near them.
defaults: [pilot, _self_]
chips: 28
slots: 28
activity:
  _target_: unrolled.AlarmActivity
