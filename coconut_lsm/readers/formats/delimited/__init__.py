"""Text tables: CSV, TSV, and the files of the UCR archive.

`reader.read_csv` runs these steps:

1. `delimiter` finds the delimiter, and `sample` takes the first records.
2. `header` finds where the data start and which line names the columns.
3. `tables.inference` infers the layout from the sample.
4. `splitting` splits the rest of the file, and `footer` holds back the notes at its end.
5. `tables.chunks` converts the rows into batches.
"""
