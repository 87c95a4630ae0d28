"""The .tsf files of the Monash forecasting archive: attributes, then a series, on each line."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..assemble.batches import from_rows, from_signal
from ..assemble.decoded import Rows, SignalChunk
from ..batch import Array, Batch, grouped
from ..source.file import Source, shown
from ..source.text import numbered_lines
from ..tables.cells import MAX_FIELD, NumberParser, text_label
from .archives import attributes_of, data_lines, header_lines

_SECONDS = {
    "4_seconds": 4,
    "minutely": 60,
    "10_minutes": 600,
    "half_hourly": 1800,
    "hourly": 3600,
    "daily": 86_400,
    "weekly": 604_800,
}
_MONTHS = {"monthly": 1, "quarterly": 3, "yearly": 12}
_DATE = re.compile(r"\s*(\d{4}-\d\d-\d\d)(?: (\d\d)-(\d\d)-(\d\d))?\s*")
_SET_ASIDE = "Set the dates aside with --time-column none."


@dataclass(frozen=True)
class _Series:
    line: int
    name: str
    start: np.datetime64 | None  # in seconds
    values: Array


def read_tsf(source: Source) -> Iterator[Batch]:
    lines, options = numbered_lines(source), source.options
    header = list(header_lines(source, lines))
    attributes = attributes_of(source, iter(header))
    settings = dict(words[:2] for _, line in header if len(words := line.lower().split()) > 1)
    label = _attribute(source, attributes, "label_column", "string")
    time = _attribute(source, attributes, "time_column", "date")
    for column, (name, _) in enumerate(attributes):
        source.roles.append((name, {label: "label", time: "time"}.get(column, "left out")))
    source.note(frequency := settings.get("@frequency", "no frequency"))
    numbers = NumberParser(source, ",", ".")

    def series() -> Iterator[_Series]:
        for number, line in data_lines(lines):
            *fields, values = line.split(":")
            if len(fields) != len(attributes) or any(len(cell) > MAX_FIELD for cell in fields):
                raise source.error(
                    f"expected {len(attributes)} short attributes and then the values, with colons "
                    "between them. Is the file cut short?",
                    place=f"line {number}",
                )
            cells = values.split(",")
            yield _Series(
                number,
                "" if label is None else text_label(fields[label]),
                None if time is None else _date(source, fields[time], number),
                np.array(numbers.row(cells, number, range(len(cells)))),
            )

    if options.recordings:
        return from_signal(source, _pieces(source, series(), frequency), recording=True)
    if settings.get("@equallength") == "false" and not (options.resample or options.length):
        raise source.error(
            "its series differ in length. Keep each as it is with --recordings, "
            "or give all of them one length with --resample."
        )
    groups = grouped(series(), lambda one: len(one.values) + len(one.name) + 32)
    return from_rows(source, (_rows(group, label is not None) for group in groups))


def _attribute(
    source: Source, attributes: list[tuple[str, str]], option: str, kind: str
) -> int | None:
    if getattr(source.options, option) is not None:
        return source.column(option, [name for name, _ in attributes])
    return next((column for column, (_, own) in enumerate(attributes) if own == kind), None)


def _date(source: Source, text: str, line: int) -> np.datetime64:
    if found := _DATE.fullmatch(text):
        with suppress(ValueError):
            if _in_range(date := np.datetime64("{}T{}:{}:{}".format(*found.groups("00")), "s")):
                return date
    raise source.error(
        f"{shown(text)} is not a date from 1678 to 2261. {_SET_ASIDE}", place=f"line {line}"
    )


def _in_range(date: np.datetime64) -> bool:
    return bool(np.datetime64("1678") <= date < np.datetime64("2262"))


def _rows(group: list[_Series], labelled: bool) -> Rows:
    def place(row: int, position: int | None) -> str:
        return f"line {group[row].line}" + ("" if position is None else f", position {position}")

    starts = [one.start for one in group if one.start is not None]
    return Rows(
        [one.values for one in group],
        place,
        [one.name for one in group] if labelled else None,
        np.array(starts, "datetime64[ns]") if starts else None,
    )


def _pieces(source: Source, series: Iterator[_Series], frequency: str) -> Iterator[SignalChunk]:
    used: set[str] = set()
    for row, one in enumerate(series):
        name = one.name
        while not name or name in used:
            name = f"{name or source.stem}:{row}"
        used.add(name)
        piece = SignalChunk.counted(name, one.values, 0)
        if frequency in _SECONDS:
            start = None if one.start is None else one.start.astype("datetime64[ns]")
            piece = replace(piece, start=start, rate=1 / _SECONDS[frequency])
        elif frequency in _MONTHS and one.start is not None:
            dates = _calendar(one.start, _MONTHS[frequency], len(one.values))
            if not _in_range(dates[-1]):
                raise source.error(f"it runs past 2261. {_SET_ASIDE}", place=f"line {one.line}")
            piece = replace(piece, times=dates.astype("datetime64[ns]"))
        yield piece


def _calendar(start: np.datetime64, step: int, count: int) -> Array:
    """Months differ in length, so they have no rate. A day that one lacks becomes its last."""
    month, day = start.astype("datetime64[M]"), start.astype("datetime64[D]")
    months = month + step * np.arange(count)
    days = np.minimum(months + (day - month), (months + 1).astype("datetime64[D]") - 1)
    return np.asarray(days + (start - day))
