"""The fast path on a CPU. It computes what `unrolled.detector` does, for built-in parts only."""
