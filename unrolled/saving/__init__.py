"""Checkpoints, shipped detectors by name, and telling one detector from another."""
