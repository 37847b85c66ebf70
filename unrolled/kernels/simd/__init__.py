"""Numbers and matrices that hold several frames at once, one in each lane of a register."""
