# Pilots from a cell of 1 km without power control.
defaults: [pilot, _self_]
antennas: 8
cell_radius: 1000
shadowing_db: 4
