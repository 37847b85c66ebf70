# MC-CDMA: ±1 spreading codes over four-tap fading.
defaults: [paper, _self_]
channel: multipath
