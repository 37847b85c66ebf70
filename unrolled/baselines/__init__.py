"""The detectors and bounds that ours are compared with."""
