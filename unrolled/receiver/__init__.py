"""Unknown channels: the receivers, which run the detector's layers on what several antennas hear."""
