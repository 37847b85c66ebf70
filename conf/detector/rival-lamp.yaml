# LAMP (Borgerding et al., 2017), for a link with one fixed matrix.
_target_: unrolled.baselines.lamp.Lamp.for_link
layers: 16
