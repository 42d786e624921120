"""Error-correcting codes, and their puncturing."""
