"""The two costly steps of a receiver: the joint slab and the solve that all slots share."""
