"""Private: what the public handles of every kind of index share, including watches."""
