"""The fused CPU path. Each file mirrors the module of the same name in `unrolled.detector`."""
