"""The detectors and bounds that the unrolled detectors are compared with."""
