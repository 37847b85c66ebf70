"""Users' arrays in and out."""
