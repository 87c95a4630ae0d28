"""Private: the updatable index and its parts."""
