"""What is sent: constellations, codes, framing and channels."""
