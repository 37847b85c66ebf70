# Every burst lasts exactly three slots.
defaults: [paper, _self_]
activity: burst
