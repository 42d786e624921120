"""What training changes in an equalizer: the tuning, its networks and its file."""
