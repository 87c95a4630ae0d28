"""Flushes and merges: `levels` chooses them, `compactor` runs them, and `job` writes the runs."""
