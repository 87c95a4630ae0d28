"""Stage 3 of reading: what the cells of a table mean, and the role of each column.

Every format that holds a table takes the same three steps:

1. It passes the first rows to `inference.choose.infer_layout`, which returns a `Layout`.
2. It reads all rows as `Chunk`s, which hold the columns that the layout uses.
3. It passes the chunks to a `ChunkConverter`, which yields batches of series or recordings.
"""
