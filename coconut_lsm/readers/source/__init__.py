"""Stage 1 of reading: the bytes of a file, their compression and encoding, and the options."""
