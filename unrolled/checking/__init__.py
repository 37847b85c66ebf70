"""`unrolled.parts.check`."""
