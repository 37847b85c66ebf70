"""From the last layer's state to a result, and whether to trust it."""
