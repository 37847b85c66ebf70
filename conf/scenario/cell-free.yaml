# Pilots in a cell-free network: 10 sites with 2 antennas each.
defaults: [pilot, _self_]
chips: 16
slots: 1
antennas: 20
sites: 10
cell_radius: 1000
shadowing_db: 4
snr_db: 0
