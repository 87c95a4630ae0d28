"""Convert hits and pairs to rows, and print the rows as a table, JSON or CSV."""

import json
import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from .. import Hits, Pairs, internal
from ..columns import COLUMNS, TEXT_COLUMNS
from ..kernels.layout import Columns
from .cells import csv_cell, time_cells
from .terminal import print_line, print_table, printable

Row = dict[str, Any]  # A value that is unknown, or does not apply, is None.

# In JSON, every hit has these keys, even a window of a recording.
_KEYS_OF_EVERY_HIT = ("query", "rank", "id", "distance", "time", "label")
# Any further column of a row goes last, so that the others keep their positions.
_LATER_FIELDS = [c.singular for c in COLUMNS if c.singular not in _KEYS_OF_EVERY_HIT]
SERIES_FIELDS = (*_KEYS_OF_EVERY_HIT, "correlation", *_LATER_FIELDS)
WINDOW_FIELDS = ("query", "rank", "recording", "offset", "distance", "time", "correlation")

_TEXT_FIELDS = ("recording", *(column.singular for column in TEXT_COLUMNS))


def from_hits(hits: Hits, first_query: int) -> Iterator[Row]:
    """Return a row for each hit. The queries are numbered from `first_query`."""
    columns = internal.hit_columns(hits)
    columns["query"] += first_query
    return _rows(columns, _KEYS_OF_EVERY_HIT)


def from_pairs(pairs: Pairs) -> tuple[list[Row], tuple[str, ...]]:
    """Return a row for each pair, and the names of the fields."""
    if pairs.first.offsets is None:
        member_fields = [column.singular for column in COLUMNS]
    else:
        member_fields = ["recording", "offset", "time"]
    both = [f"{member}_{name}" for member in ("first", "second") for name in member_fields]
    fields = ("rank", "distance", *both, "correlation")
    return list(_rows(internal.pair_columns(pairs), fields)), fields


def _rows(arrays: Columns, required_keys: tuple[str, ...]) -> Iterator[Row]:
    """Convert columns to rows of JSON values, which start with `required_keys`."""
    columns = {
        name: time_cells(array) if _base_name(name) == "time" else array.tolist()
        for name, array in arrays.items()
    }
    correlations: Any = columns.pop("correlation", [math.nan] * len(arrays["rank"]))
    columns["correlation"] = [None if math.isnan(value) else value for value in correlations]
    blank = dict.fromkeys(required_keys)
    return (
        blank | dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
    )


def _base_name(field: str) -> str:
    """Drop the prefix that says which member of a pair is meant, so "first_time" gives "time"."""
    return field.rpartition("_")[2]


def _print_json(rows: list[Row], _fields: tuple[str, ...]) -> None:
    print_line("[")
    for number, row in enumerate(rows, 1):
        comma = "," if number < len(rows) else ""
        print_line(f"  {json.dumps(row)}{comma}")
    print_line("]")


def _print_csv(rows: list[Row], fields: tuple[str, ...]) -> None:
    def cell(name: str, value: Any) -> str:
        if value is None:
            return ""
        if _base_name(name) in _TEXT_FIELDS:
            return csv_cell(printable(value, allowed="\n\t"))
        return str(value)

    print_line(",".join(fields))
    for row in rows:
        print_line(",".join(cell(name, row[name]) for name in fields), allowed="\n\t")


def _print_as_table(rows: list[Row], fields: tuple[str, ...]) -> None:
    """Print rounded values, and leave out the columns that are empty in every row."""
    if not rows:
        print_line("No hits.")
        return
    time_unit = _time_unit(rows, fields)
    names = [name for name in fields if any(row[name] is not None for row in rows)]
    cells = [[_table_cell(name, row[name], time_unit) for name in names] for row in rows]
    left = [n for n, name in enumerate(names) if _base_name(name) in ("time", *_TEXT_FIELDS)]
    print_table([names, *cells], left)


def _time_unit(rows: list[Row], fields: tuple[str, ...]) -> Literal["s", "ms"]:
    """Choose milliseconds for windows of recordings whose times have fractions of a second."""
    if "offset" not in map(_base_name, fields):
        return "s"
    times = (row[name] or "" for row in rows for name in fields if _base_name(name) == "time")
    return "ms" if any("." in time for time in times) else "s"


def _table_cell(name: str, value: Any, time_unit: Literal["s", "ms"]) -> str:
    if value is None:
        return ""
    if _base_name(name) == "time" and isinstance(value, str):
        return _rounded_time(value, time_unit)
    if name == "distance":
        return f"{value:.4f}" if 0.01 <= value < 1e9 else f"{value:.4g}"
    return f"{value:.4f}" if name == "correlation" else str(value)


def _rounded_time(time: str, unit: Literal["s", "ms"]) -> str:
    step = 10**9 if unit == "s" else 10**6
    nanoseconds = int(np.datetime64(time.removesuffix("Z"), "ns").astype(np.int64))
    return f"{np.datetime64((nanoseconds + step // 2) // step, unit)}Z"


PRINTERS = {"table": _print_as_table, "json": _print_json, "csv": _print_csv}
