"""The slabs: what an active user sends, over known and unknown channels."""
