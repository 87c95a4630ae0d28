"""Infers the layout of a table from its column names and its first rows."""
