"""Streams of samples on disk."""
