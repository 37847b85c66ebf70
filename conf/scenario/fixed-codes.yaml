# The paper's link with one H for all frames, as LISTA and LAMP need.
defaults: [paper, _self_]
channel:
  _target_: unrolled.FixedCodes
