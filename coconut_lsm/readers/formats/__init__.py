"""Stage 2 of reading: one module or folder per format, which turns bytes into arrays or columns.

`format_table.py` lists the formats. A reader takes an open `Source` and returns an iterator of
`Batch`. It hands tables to `tables/`, and arrays and signals to `assemble/`.
"""
