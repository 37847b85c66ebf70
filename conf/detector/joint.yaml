# Activity, channels and data from a frame with one pilot slot. The points come from the scenario.
defaults: [pilot, _self_]
slab: joint
layers: 30
learn_calibration: true
correction: 12
