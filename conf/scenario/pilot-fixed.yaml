# Pilots that stay the same in all frames, as LISTA and LAMP need.
defaults: [pilot, _self_]
codes:
  _target_: unrolled.FixedCodes
  family: random-phase
