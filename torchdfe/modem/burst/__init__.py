"""Our own frames: a preamble, guards and one block."""
