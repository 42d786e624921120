"""Soft decoders, one to a file."""
