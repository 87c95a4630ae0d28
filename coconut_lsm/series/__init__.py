"""Private: the updatable index of series, with its public handles `Index` and `Snapshot`."""
