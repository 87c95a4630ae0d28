"""Private: the options and filters of a search, and its fan-out over the runs of a view."""
