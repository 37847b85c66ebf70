"""`unrolled.evaluate`, and its results."""
