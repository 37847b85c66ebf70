# Users are active for the whole frame or not at all.
defaults: [paper, _self_]
activity: full
