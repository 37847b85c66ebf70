# Your own channels.
defaults: [paper, _self_]
channel_file: ???
