"""List search."""
