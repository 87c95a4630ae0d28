"""Stage 2 of reading: one module for each format, which turns bytes into arrays or columns."""
