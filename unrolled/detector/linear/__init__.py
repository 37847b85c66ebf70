"""The linear stages: GAMP, EP and VAMP."""
