"""The chain that couples a user's slots, and fitting its prior."""
