"""Recordings and payloads on disk."""
