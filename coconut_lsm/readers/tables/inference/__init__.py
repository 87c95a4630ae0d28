"""Infers the layout of a table from its column names and its first rows.

`choose.infer_layout` runs the steps in this order:

1. `exported` recognises the tables that `export` writes. They need no further steps.
2. `table`, `time_columns`, `key_columns` and `numeric_times` give roles to the columns.
   The columns that are left without a role are the candidates for the values.
3. `orientation` decides whether each row is a series, or each column is a signal.
4. `row_per_series` or `row_per_sample` makes the layout.

A table of JSON or Parquet that holds each series as a list goes through `list_columns` instead.
"""
