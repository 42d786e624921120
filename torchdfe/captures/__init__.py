"""Recorded samples with known symbols: reading, alignment, the front end and scores."""
