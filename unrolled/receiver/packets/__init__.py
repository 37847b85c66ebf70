"""Packets that start in any slot: the joint slab on every window, and a chain over the windows."""
