"""Private: the files of an index, and the file-system abstraction through which they are used."""
