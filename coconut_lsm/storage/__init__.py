"""Private: the files of an index, and the one seam to the file system."""
