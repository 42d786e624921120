"""What is sent and what it meets: constellations, their soft mapping, codes, frames, channels."""
