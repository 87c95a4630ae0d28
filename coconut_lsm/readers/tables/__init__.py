"""Stage 3 of reading: what the cells of a table mean, and the role of each column."""
