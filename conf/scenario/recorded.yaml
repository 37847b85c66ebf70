# Frames from a file, with their true symbols. Add any other flag of `unrolled detect` as +scenario.y_axes=FMNJ.
_target_: unrolled.read_frames
file: null
y: null  # or a file for each array
h: null
symbols: null
payload: null  # pilots or data, where the file has codes and no channel
noise_var: null  # null takes the file's, if it has one
modulation: null  # null takes the named one that the symbols fit
held_out: 0.2  # the share for validation, and again for tests
split: null  # train, validation or test: only those frames
