"""Finding y, H and the rest among the arrays, so that they fit together."""
