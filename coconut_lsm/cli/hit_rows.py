"""Hits and pairs as the rows that commands print: a table, JSON or CSV."""

import json
import math
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from .. import Hits, Pairs, internal
from ..columns import COLUMNS, TEXT_COLUMNS
from ..kernels.layout import Columns
from .cells import csv_cell, time_cells
from .terminal import printable, say, say_table

Hit = dict[str, Any]

_IN_EVERY_HIT = ("query", "rank", "id", "distance", "time", "label")
SERIES_FIELDS = (*_IN_EVERY_HIT, "correlation")
_TEXT_FIELDS = ("recording", *(column.singular for column in TEXT_COLUMNS))
WINDOW_FIELDS = ("query", "rank", "recording", "offset", "distance", "time", "correlation")


def rows(hits: Hits, first_query: int) -> Iterable[Hit]:
    """An unknown time or correlation is None."""
    arrays = internal.hit_columns(hits)
    arrays["query"] += first_query
    return _rows(arrays, _IN_EVERY_HIT)


def of_pairs(pairs: Pairs) -> tuple[list[Hit], tuple[str, ...]]:
    """The rows, and their fields."""
    if pairs.first.offsets is None:
        own = [column.singular for column in COLUMNS]
    else:
        own = ["recording", "offset", "time"]
    ends = [f"{end}_{name}" for end in ("first", "second") for name in own]
    fields = ("rank", "distance", *ends, "correlation")
    return list(_rows(internal.pair_columns(pairs), fields)), fields


def _rows(arrays: Columns, fields: tuple[str, ...]) -> Iterable[Hit]:
    columns = {n: time_cells(a) if _kind(n) == "time" else a.tolist() for n, a in arrays.items()}
    correlations: Any = columns.pop("correlation", [math.nan] * len(arrays["rank"]))
    columns["correlation"] = [None if math.isnan(value) else value for value in correlations]
    blank = dict.fromkeys(fields)
    return (
        blank | dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
    )


def _kind(field: str) -> str:
    """That of first_time is time."""
    return field.rpartition("_")[2]


def _show_json(found: list[Hit], fields: tuple[str, ...]) -> None:
    say("[")
    for number, hit in enumerate(found, 1):
        say(f"  {json.dumps(hit)}{',' * (number < len(found))}")
    say("]")


def _show_csv(found: list[Hit], fields: tuple[str, ...]) -> None:
    def cell(name: str, value: Any) -> str:
        if value is None:
            return ""
        is_text = _kind(name) in _TEXT_FIELDS
        return csv_cell(printable(value, "\n\t")) if is_text else str(value)

    say(",".join(fields))
    for hit in found:
        say(",".join(cell(name, hit[name]) for name in fields), allowed="\n\t")


def _rounded(time: str, unit: Literal["s", "ms"]) -> str:
    step = 10**9 if unit == "s" else 10**6
    nanoseconds = int(np.datetime64(time.removesuffix("Z"), "ns").astype(np.int64))
    return f"{np.datetime64((nanoseconds + step // 2) // step, unit)}Z"


def _show_table(found: list[Hit], fields: tuple[str, ...]) -> None:
    def cell(name: str, value: Any) -> str:
        if value is None:
            return ""
        if _kind(name) == "time" and isinstance(value, str):
            return _rounded(value, "ms" if milliseconds else "s")
        if name == "distance":
            return f"{value:.4f}" if 0.01 <= value < 1e9 else f"{value:.4g}"
        return f"{value:.4f}" if name == "correlation" else str(value)

    if not found:
        say("No hits.")
        return
    times = (hit[name] or "" for hit in found for name in fields if _kind(name) == "time")
    milliseconds = "offset" in map(_kind, fields) and any("." in time for time in times)
    names = [name for name in fields if any(hit[name] is not None for hit in found)]
    texts = [at for at, name in enumerate(names) if _kind(name) in ("time", *_TEXT_FIELDS)]
    say_table([names, *([cell(name, hit[name]) for name in names] for hit in found)], texts)


SHOW = {"table": _show_table, "json": _show_json, "csv": _show_csv}
