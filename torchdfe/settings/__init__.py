"""The settings of each command: one typed definition for flags and YAML. No PyTorch here."""
