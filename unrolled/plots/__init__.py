"""Figures, for papers and for TensorBoard."""
