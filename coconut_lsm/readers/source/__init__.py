"""Stage 1 of reading: a file's bytes, compression, encoding and format, and the caller's options.

This stage imports none of the later ones.
"""
