"""Run folders: storing, resuming and growing."""
