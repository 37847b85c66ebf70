"""The list search."""
