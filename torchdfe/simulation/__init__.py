"""Sweeps, their stop rules and statistics, and run folders."""
