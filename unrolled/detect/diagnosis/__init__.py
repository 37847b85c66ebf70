"""Whether the model fits a user's frames, and what would fit better."""
