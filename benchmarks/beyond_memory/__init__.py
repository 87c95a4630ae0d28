"""Search on an index that is several times larger than the memory available to it."""
