"""Streams of samples: recordings, their frames, and finding those again."""
