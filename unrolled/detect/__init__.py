"""Detecting the frames in a user's file: reading them, running a detector, and checking the model."""
