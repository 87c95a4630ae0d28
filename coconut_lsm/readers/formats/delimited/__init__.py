"""Text tables: CSV, TSV, and the files of the UCR archive."""
