"""The static MMSE filters."""
