"""Training of calibrations, on Lightning."""
