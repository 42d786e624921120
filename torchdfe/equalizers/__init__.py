"""The equalizer interface, one file for each equalizer, and the static filters."""
