"""The entry points of the `unrolled` command."""
