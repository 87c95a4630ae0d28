"""Exact nearest-neighbour search over series on disk."""
