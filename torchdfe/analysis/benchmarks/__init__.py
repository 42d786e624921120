"""What `torchdfe bench` measures. Every figure is a ratio within one run."""
