"""Hits as the rows that `search` prints: a table, JSON or CSV."""

import json
import math
from collections.abc import Iterable
from typing import Any

from .. import Hits, internal
from .cells import csv_cell, time_cells
from .terminal import printable, say, say_table

Hit = dict[str, Any]

_IN_EVERY_HIT = ("query", "rank", "id", "distance", "time", "label")
SERIES_FIELDS = (*_IN_EVERY_HIT, "correlation")
WINDOW_FIELDS = ("query", "rank", "recording", "offset", "distance", "time", "correlation")


def rows(hits: Hits, first_query: int) -> Iterable[Hit]:
    """An unknown time or correlation is None."""
    arrays = internal.hit_columns(hits)
    arrays["query"] += first_query
    columns = {name: time_cells(a) if name == "time" else a.tolist() for name, a in arrays.items()}
    correlations: Any = columns.pop("correlation", [math.nan] * hits.ids.size)
    columns["correlation"] = [None if math.isnan(value) else value for value in correlations]
    blank = dict.fromkeys(_IN_EVERY_HIT)
    return (
        blank | dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
    )


def _show_json(found: list[Hit], fields: tuple[str, ...]) -> None:
    say("[")
    for number, hit in enumerate(found, 1):
        say(f"  {json.dumps(hit)}{',' * (number < len(found))}")
    say("]")


def _show_csv(found: list[Hit], fields: tuple[str, ...]) -> None:
    def cell(name: str, value: Any) -> str:
        if value is None:
            return ""
        return csv_cell(printable(value, "\n\t")) if name in ("label", "recording") else str(value)

    say(",".join(fields))
    for hit in found:
        say(",".join(cell(name, hit[name]) for name in fields), allowed="\n\t")


def _show_table(found: list[Hit], fields: tuple[str, ...]) -> None:
    def cell(name: str, value: Any) -> str:
        if value is None:
            return ""
        if name == "time" and isinstance(value, str):
            seconds, _, fraction = value.removesuffix("Z").partition(".")
            return f"{seconds}.{fraction[:3]:0<3}Z" if milliseconds else f"{seconds}Z"
        if name == "distance":
            return f"{value:.4f}" if 0.01 <= value < 1e9 else f"{value:.4g}"
        return f"{value:.4f}" if name == "correlation" else str(value)

    if not found:
        say("No hits.")
        return
    milliseconds = "offset" in fields and any("." in (hit["time"] or "") for hit in found)
    names = [name for name in fields if any(hit[name] is not None for hit in found)]
    texts = [names.index(name) for name in ("time", "label", "recording") if name in names]
    say_table([names, *([cell(name, hit[name]) for name in names] for hit in found)], texts)


SHOW = {"table": _show_table, "json": _show_json, "csv": _show_csv}
