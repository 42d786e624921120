"""Cancellers of the distortion that a linear channel does not explain."""
