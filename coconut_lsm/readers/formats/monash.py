"""Read the .tsf files of the Monash forecasting archive.

The header is like that of ARFF. Each later line holds some attributes and then one series, as in
`T1:1979-01-01 00-00-00:25.1,24.2,25.8`.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...messages import Message, Option
from ..assemble.batches import from_rows, from_signal
from ..assemble.decoded import Rows, SignalChunk
from ..batch import ROW_WEIGHT, Array, Batch, grouped
from ..source.options import AS_RECORDINGS
from ..source.quoting import shown
from ..source.source import Source
from ..source.text import numbered_lines
from ..tables.cells import MAX_FIELD, NumberParser, text_label
from .ts_and_arff import Attribute, data_lines, header_lines, parse_attributes

_SECONDS_PER_STEP = {
    "4_seconds": 4,
    "minutely": 60,
    "10_minutes": 600,
    "half_hourly": 1800,
    "hourly": 3600,
    "daily": 86_400,
    "weekly": 604_800,
}
_MONTHS_PER_STEP = {"monthly": 1, "quarterly": 3, "yearly": 12}
_DATE = re.compile(r"\s*(\d{4}-\d\d-\d\d)(?: (\d\d)-(\d\d)-(\d\d))?\s*")
_IGNORE_THE_DATES = Message("Set the dates aside with ", Option("time_column", "none"), ".")


@dataclass(frozen=True)
class _Series:
    line: int
    name: str
    start: np.datetime64 | None  # with the unit of seconds
    values: Array


def read_tsf(source: Source) -> Iterator[Batch]:
    options = source.options
    lines = numbered_lines(source)
    header = list(header_lines(source, lines))
    attributes = parse_attributes(source, iter(header))
    header_words = (line.lower().split() for _, line in header)
    settings = {words[0]: words[1] for words in header_words if len(words) > 1}
    label_column = _find_attribute(source, attributes, "label_column", "string")
    time_column = _find_attribute(source, attributes, "time_column", "date")
    roles = {label_column: "label", time_column: "time"}
    for column, (name, _) in enumerate(attributes):
        source.roles.append((name, roles.get(column, "left out")))
    frequency = settings.get("@frequency", "no frequency")
    source.note(frequency)
    numbers = NumberParser(source, ",", ".")

    def series() -> Iterator[_Series]:
        for number, line in data_lines(lines):
            *fields, values = line.split(":")
            if len(fields) != len(attributes) or any(len(field) > MAX_FIELD for field in fields):
                raise source.error(
                    f"expected {len(attributes)} short attributes and then the values, with colons "
                    "between them. Is the file cut short?",
                    place=f"line {number}",
                )
            name = "" if label_column is None else text_label(fields[label_column])
            start = (
                None if time_column is None else _parse_date(source, fields[time_column], number)
            )
            cells = values.split(",")
            yield _Series(
                number, name, start, np.array(numbers.row(cells, number, range(len(cells))))
            )

    if options.recordings:
        return from_signal(source, _as_recordings(source, series(), frequency), recording=True)
    if settings.get("@equallength") == "false" and not (options.resample or options.length):
        raise source.error(
            "its series differ in length. Keep each as it is with ",
            AS_RECORDINGS,
            ", or give all of them one length with ",
            Option("resample"),
            ".",
        )
    groups = grouped(series(), lambda one: len(one.values) + len(one.name) + ROW_WEIGHT)
    has_labels = label_column is not None
    return from_rows(source, (_as_rows(group, has_labels) for group in groups))


def _find_attribute(
    source: Source, attributes: list[Attribute], option: str, usual_type: str
) -> int | None:
    """Return the column that the option gives, or if it is unset, the first of the usual type."""
    if getattr(source.options, option) is not None:
        return source.find_column(option, [name for name, _ in attributes])
    types = [type_name for _, type_name in attributes]
    return types.index(usual_type) if usual_type in types else None


def _parse_date(source: Source, text: str, line: int) -> np.datetime64:
    if match := _DATE.fullmatch(text):
        day, hour, minute, second = match.groups("00")
        with suppress(ValueError):
            date = np.datetime64(f"{day}T{hour}:{minute}:{second}", "s")
            if _fits_in_nanoseconds(date):
                return date
    raise source.error(
        f"{shown(text)} is not a date from 1678 to 2261. ", _IGNORE_THE_DATES, place=f"line {line}"
    )


def _fits_in_nanoseconds(date: np.datetime64) -> bool:
    return bool(np.datetime64("1678") <= date < np.datetime64("2262"))


def _as_rows(group: list[_Series], has_labels: bool) -> Rows:
    def place(row: int, position: int | None) -> str:
        line = f"line {group[row].line}"
        return line if position is None else f"{line}, position {position}"

    starts = [series.start for series in group if series.start is not None]
    return Rows(
        [series.values for series in group],
        place,
        labels=[series.name for series in group] if has_labels else None,
        times=np.array(starts, "datetime64[ns]") if starts else None,
    )


def _as_recordings(
    source: Source, all_series: Iterator[_Series], frequency: str
) -> Iterator[SignalChunk]:
    """Yield each series as a whole recording, with a unique name and with its timestamps."""
    used_names: set[str] = set()
    for row, series in enumerate(all_series):
        name = series.name
        while not name or name in used_names:
            name = f"{name or source.stem}:{row}"
        used_names.add(name)
        recording = SignalChunk.counted(name, series.values, 0)
        if frequency in _SECONDS_PER_STEP:
            start = None if series.start is None else series.start.astype("datetime64[ns]")
            recording = replace(recording, start=start, rate=1 / _SECONDS_PER_STEP[frequency])
        elif frequency in _MONTHS_PER_STEP and series.start is not None:
            # Months differ in length, so each sample gets a date, and there is no sample rate.
            dates = _monthly_dates(series.start, _MONTHS_PER_STEP[frequency], len(series.values))
            if not _fits_in_nanoseconds(dates[-1]):
                raise source.error(
                    "it runs past 2261. ", _IGNORE_THE_DATES, place=f"line {series.line}"
                )
            recording = replace(recording, times=dates.astype("datetime64[ns]"))
        yield recording


def _monthly_dates(start: np.datetime64, months_per_step: int, count: int) -> Array:
    """Return `count` dates on the start's day of the month, or the last day of a shorter month."""
    first_month = start.astype("datetime64[M]")
    first_day = start.astype("datetime64[D]")
    months = first_month + months_per_step * np.arange(count)
    last_days = (months + 1).astype("datetime64[D]") - 1
    days = np.minimum(months + (first_day - first_month), last_days)
    time_of_day = start - first_day
    return np.asarray(days + time_of_day)
