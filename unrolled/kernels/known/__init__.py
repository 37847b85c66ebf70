"""The whole stack for a known channel. Each part mirrors the one of the same name in `unrolled.detector`."""
