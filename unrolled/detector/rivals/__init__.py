"""Other papers' linear stages."""
