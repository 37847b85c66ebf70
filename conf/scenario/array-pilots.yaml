# One pilot on 48 subcarriers, from an urban macro cell to a line of 32 antennas. 40 users are active.
defaults: [pilot, _self_]
users: 200
chips: 48
slots: 1
antennas: 32
activity: fixed
p_active: 0.2
snr_db: 15
channel:  # 4,800 users for the prior and for training, and 1,600 each for validation and tests
  _target_: unrolled.ChannelPool.drawn
  model: {_target_: unrolled.OfdmChannel, model: uma}
  antennas: ${..antennas}
  subcarriers: ${..chips}
  samples: 8000
  components: 64
  subcarriers_as_slots: false
