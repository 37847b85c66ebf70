# EP that damps nearer to the natural parameters, for links where most users are active.
defaults: [ep, _self_]
damping: 0.2
damping_power: -0.6
correction: 8
watch_fit: true
last: caution
