"""Parses dates and times as people write them, into nanoseconds since 1970 in UTC."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, timedelta

import numpy as np

from ...errors import InputError
from ...kernels.numbers import split_table
from ...messages import Message, Option
from ..batch import Array
from ..source.quoting import shown
from ..source.source import Source
from .cells import (
    MAX_EXACT_FLOAT,
    NumberParser,
    column_decimal_mark,
    parse_any_number,
    parse_int64,
    parse_number,
)
from .column_names import DAY_PARTS, MONTHS

_Place = Callable[[int], str]  # Given the index of a cell, it says where the cell is in the file.

_TOO_LONG_FOR_A_DATE = 80  # characters
_FIRST_SHORT_YEAR_OF_1900S = 69  # As in POSIX, 69 means 1969 and 68 means 2068.
_LAST_MONTH = 12
_SECONDS_PER_DAY = 86_400
_EPOCH = datetime(1970, 1, 1)

_YEAR = r"(?P<year>\d{4}|\d\d)"
_MONTH_NAME = r"(?P<month>[a-z]{3,9})\.?"
_OPTIONAL_WEEKDAY = r"(?:[a-z]{3,9},? )??"
_TIME_OF_DAY = re.compile(
    r"(?:^|(?<=\d)[t_]|(?<=/\d{4}):|,?\s+(?:at )?)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,12}))?)?"
    r"(?:\s*(?P<am_pm>[ap]m))?(?:\s*(?:z|utc|gmt))?(?:\s*(?P<zone>[+-]\d\d(?::?\d\d)?))?",
    re.ASCII,
)
_DAY_PATTERNS = [
    re.compile(_OPTIONAL_WEEKDAY + day, re.ASCII)
    for day in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",  # 2024-01-31
        # In 03/04/2024, `first` and `next` are the day and the month, in an unknown order.
        r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<next>\d\d?)(?P=mark)(?P<year>\d{4}|(?<!-)\d\d)",
        rf"(?P<day>\d\d?)\.?[-/ ]{_MONTH_NAME},?[-/ ]{_YEAR}",  # 31 Jan 2024
        rf"{_MONTH_NAME} (?P<day>\d\d?),? {_YEAR}",  # January 31, 2024
        rf"(?P<year>\d{{4}})[-/ ]{_MONTH_NAME}(?:[-/ ](?P<day>\d\d?))?",  # 2024 Jan 31
        rf"{_MONTH_NAME}[- ](?P<year>\d{{4}})",  # Jan 2024
        r"(?P<year>\d{4})-(?P<month>\d\d)",  # 2024-01
    )
]
_DAY_AND_MONTH = re.compile(r"(?<![\d/-])(\d\d?)([-/])(\d\d?)\2(?:\d{4}|(?<!-)\d\d)(?!\d)")
_MIDNIGHT = re.compile(r"[T ]0?0:00(:00(\.0+)?)?$")
_DIGITS_TO_ZEROS = str.maketrans("123456789", "0" * 9)
_ISO_WITH_ZEROS = re.compile(r"0000-00-00(?:[T ]00:00(?::00(?:\.0{1,9})?)?Z?)?")


def _date_parts(cell: str) -> dict[str, str] | None:
    """Split a date into the named groups of the patterns above. Return None if it is no date.

    The time of day may stand anywhere in the text. The rest of the text must be the day.
    """
    if len(cell) >= _TOO_LONG_FOR_A_DATE:
        return None
    text = " ".join(cell.strip(" '[]").lower().split())
    if time_of_day := _TIME_OF_DAY.search(text):
        text = (text[: time_of_day.start()] + text[time_of_day.end() :]).strip()
    for pattern in _DAY_PATTERNS:
        if day := pattern.fullmatch(text):
            parts = day.groupdict("")
            if time_of_day:
                parts |= time_of_day.groupdict("")
            if parts.get("month", "").isalpha():
                matches = [name.startswith(parts["month"]) for name in MONTHS]
                if not any(matches):
                    return None
                parts["month"] = str(matches.index(True) + 1)
            return parts
    return None


def is_date(cell: str) -> bool:
    return _date_parts(cell) is not None


def is_time_of_day(cell: str) -> bool:
    if len(cell) >= _TOO_LONG_FOR_A_DATE:
        return False
    return _TIME_OF_DAY.fullmatch(cell.strip(" '[]").lower()) is not None


def without_midnight(cell: str) -> str:
    """Drop the 00:00 that spreadsheets and data frames put after a plain date."""
    return _MIDNIGHT.sub("", cell)


def join_date_parts(columns: Sequence[Sequence[str]]) -> list[str]:
    """Join columns that hold the parts of a date into one text per row.

    The day comes first: a date, or a year, a month and perhaps a day. The time of day may follow,
    in one column or as an hour, a minute and a second.
    """

    def join_row(cells: Sequence[str]) -> str:
        day_cells = len(DAY_PARTS) if cells[0].isdecimal() else 1
        day = without_midnight("-".join([*cells, "1"][:day_cells]))  # A month starts on day 1.
        time_of_day = ":".join(cell.zfill(2) for cell in cells[day_cells:])
        if not time_of_day:
            return day
        return f"{day} {time_of_day}" if ":" in time_of_day else f"{day} {time_of_day}:00"

    if len(columns) == 1:
        return list(columns[0])
    return [join_row([cell.strip() for cell in cells]) for cells in zip(*columns, strict=True)]


def approximate_dates(cells: Sequence[str]) -> Array | None:
    """Return the dates as float nanoseconds, or None if any cell is not a date.

    The result is only evidence for the layout. Dates such as 03/04/2024 are read in whichever
    order of day and month keeps them closer together.
    """
    parts = list(map(_date_parts, cells))
    in_each_order = [[_nanoseconds(part, order) for part in parts] for order in ("dmy", "mdy")]
    readings = [np.array(times, np.float64) for times in in_each_order if None not in times]
    return min(readings, key=np.ptp, default=None)


def _nanoseconds(parts: dict[str, str] | None, order: str | None) -> int | None:
    """Return the nanoseconds since 1970, or None if the date does not exist or exceeds int64."""
    if parts is None:
        return None
    if "first" not in parts:
        day, month = parts.get("day") or "1", parts["month"]
    elif order == "mdy":
        day, month = parts["next"], parts["first"]
    else:
        day, month = parts["first"], parts["next"]
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 1900 if year >= _FIRST_SHORT_YEAR_OF_1900S else 2000
    hour, minute, second = (int(parts.get(unit) or 0) for unit in ("hour", "minute", "second"))
    if parts.get("am_pm") and hour <= 12:
        hour %= 12
        if parts["am_pm"] == "pm":
            hour += 12
    is_end_of_day = (hour, minute, second) == (24, 0, 0)
    try:
        moment = datetime(year, int(month), int(day), 0 if is_end_of_day else hour, minute, second)
    except ValueError:
        return None
    seconds = (moment - _EPOCH) // timedelta(seconds=1)
    if is_end_of_day:
        seconds += _SECONDS_PER_DAY
    if zone := parts.get("zone", "").replace(":", ""):
        offset = 3600 * int(zone[1:3]) + 60 * int(zone[3:] or 0)
        seconds -= offset if zone[0] == "+" else -offset
    nanoseconds = seconds * 10**9 + int(parts.get("fraction", "")[:9].ljust(9, "0"))
    return nanoseconds if abs(nanoseconds) < 2**63 else None


def _parse_iso_dates(cells: Sequence[str]) -> Array | None:
    """Parse ISO 8601 dates in UTC quickly, with NumPy. Return None for any other cells."""
    text = "\n".join(cells).replace("+00:00", "Z")
    shapes = set(text.translate(_DIGITS_TO_ZEROS).split("\n"))
    if not all(map(_ISO_WITH_ZEROS.fullmatch, shapes)):
        return None
    # NumPy overflows silently on years that do not fit in int64 nanoseconds.
    if min(cells) <= "1700" or max(cells) >= "2200":
        return None
    try:
        return np.array(text.replace("Z", "").split("\n"), "datetime64[ns]").reshape(len(cells))
    except ValueError:
        return None  # Some day does not exist. The slower parser will say which.


class TimeParser:
    """Parses the time column of one file, chunk by chunk.

    `reread` yields the file's text from the start. It is called only if a date such as 03/04/2024
    needs a later date to show whether the day comes first.
    """

    def __init__(
        self, source: Source, values: NumberParser, reread: Callable[[], Iterable[str]] = tuple
    ) -> None:
        self._source = source
        self._values = values
        self._reread = reread
        self._decimal: str | None = None
        self._date_order = source.options.date_order

    def parse(self, cells: Sequence[str], place: _Place) -> Array:
        """Return dates as datetime64[ns], whole numbers as int64, and other numbers as float64."""
        try:
            return np.array(list(map(int, cells)), np.int64)
        except (ValueError, OverflowError):
            pass
        if parse_any_number(cells[0]) is not None:
            return self._parse_numbers(cells, place)
        dates = _parse_iso_dates(cells)
        return self._parse_dates(cells, place) if dates is None else dates

    def _parse_numbers(self, cells: Sequence[str], place: _Place) -> Array:
        # The whole column has one decimal mark. Otherwise 1,125 would be 1000 times 1,12.
        self._decimal = self._decimal or column_decimal_mark(cells, self._values.likely_decimal)
        decimal = self._decimal or "."
        split = split_table("\n".join(cells), "\t", decimal, "n")
        if split and len(split[0]) == len(cells):
            numbers = split[0][:, 0]
        else:
            numbers = np.array([parse_number(cell, decimal) for cell in cells], np.float64)
        if not np.isfinite(numbers).all():
            row = int(np.isfinite(numbers).argmin())
            raise self._not_a_time(cells[row], place(row))
        if np.abs(numbers).max() < MAX_EXACT_FLOAT:
            return numbers if (numbers % 1).any() else numbers.astype(np.int64)
        integers = list(map(parse_int64, cells))
        return numbers if None in integers else np.array(integers, np.int64)

    def _parse_dates(self, cells: Sequence[str], place: _Place) -> Array:
        times = []
        for row, cell in enumerate(cells):
            parts = _date_parts(cell)
            if parts and not self._date_order:
                order_matters = int(parts.get("first", 0)) != int(parts.get("next", 0))
                if order_matters:
                    # Dates with points, such as 03.04.2024, always have the day first.
                    order = "dmy" if parts["mark"] == "." else self._find_order(cells, row, place)
                    self._source.note("dates day first" if order == "dmy" else "month first")
                    self._date_order = order
            time = _nanoseconds(parts, self._date_order)
            if time is None:
                raise self._not_a_time(cell, place(row))
            times.append(time)
        return np.array(times, np.int64).view("datetime64[ns]")

    def _find_order(self, cells: Sequence[str], row: int, place: _Place) -> str:
        """Return the order of day and month, from the first date that has a day above 12."""
        for texts in (cells, self._reread()):
            for text in texts:
                for first, _, second in _DAY_AND_MONTH.findall(text):
                    first_is_day = int(first) > _LAST_MONTH
                    second_is_day = int(second) > _LAST_MONTH
                    if first_is_day != second_is_day:
                        return "dmy" if first_is_day else "mdy"
        raise self._source.error(
            f"{shown(cells[row])} could have its day or its month first. Use ",
            Option("date_order", "dmy"),
            " or ",
            Option("date_order", "mdy"),
            ".",
            place=place(row),
        )

    def _not_a_time(self, cell: str, place: str) -> InputError:
        order = ""
        if self._date_order:
            order = Message(" (dates are read as ", Option("date_order", self._date_order), ")")
        return self._source.error(
            f"{shown(cell)} is not a time",
            order,
            ". Write all times as numbers, or all as dates such as 2024-01-31 09:30:00, from 1678 "
            "to 2261. If the rows are in order, use ",
            Option("time_column", "none"),
            ". If this row is a note above the data, use ",
            Option("skip"),
            ".",
            place=place,
        )
