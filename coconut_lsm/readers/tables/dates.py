"""Times as people write them, to nanoseconds since 1970 in UTC."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, timedelta

import numpy as np

from ...kernels.numbers import split_table
from ..batch import Array
from ..source.file import Source, shown
from .cells import NumberParser, decimal_mark, parse_any_number, parse_number, whole_number
from .column_names import MONTHS

_YEAR, _MONTH = r"(?P<year>\d{4}|\d\d)", r"(?P<month>[a-z]{3,9})\.?"
_CLOCK = re.compile(
    r"(?:^|(?<=\d)[t_]|(?<=/\d{4}):|,?\s+(?:at )?)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,12}))?)?"
    r"(?:\s*(?P<half>[ap]m))?(?:\s*(?:z|utc|gmt))?(?:\s*(?P<zone>[+-]\d\d(?::?\d\d)?))?",
    re.ASCII,
)
_DAYS = [
    re.compile(rf"(?:[a-z]{{3,9}},? )??{day}", re.ASCII)
    for day in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<next>\d\d?)(?P=mark)(?P<year>\d{4}|(?<!-)\d\d)",
        rf"(?P<day>\d\d?)\.?[-/ ]{_MONTH},?[-/ ]{_YEAR}",
        rf"{_MONTH} (?P<day>\d\d?),? {_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]{_MONTH}(?:[-/ ](?P<day>\d\d?))?",
        rf"{_MONTH}[- ](?P<year>\d{{4}})",
        r"(?P<year>\d{4})-(?P<month>\d\d)",
    )
]
_DAY_AND_MONTH = re.compile(r"(?<![\d/-])(\d\d?)([-/])(\d\d?)\2(?:\d{4}|(?<!-)\d\d)(?!\d)")
_MIDNIGHT = re.compile(r"[T ]0?0:00(:00(\.0+)?)?$")
_NO_DIGITS = str.maketrans("123456789", "0" * 9)
_ISO = re.compile(r"0000-00-00(?:[T ]00:00(?::00(?:\.0{1,9})?)?Z?)?")
_EPOCH = datetime(1970, 1, 1)


def _date_parts(cell: str) -> dict[str, str] | None:
    """The time of day may stand anywhere in the text. What is left must be the day."""
    text = " ".join(cell.strip(" '[]").lower().split()) if len(cell) < 80 else ""
    if clock := _CLOCK.search(text):
        text = (text[: clock.start()] + text[clock.end() :]).strip()
    for pattern in _DAYS:
        if found := pattern.fullmatch(text):
            parts = found.groupdict("") | (clock.groupdict("") if clock else {})
            if parts.get("month", "").isalpha():
                months = [name.startswith(parts["month"]) for name in MONTHS]
                parts["month"] = str(months.index(True) + 1) if any(months) else ""
            return None if parts.get("month") == "" else parts
    return None


def is_date(cell: str) -> bool:
    return _date_parts(cell) is not None


def is_clock(cell: str) -> bool:
    return len(cell) < 80 and _CLOCK.fullmatch(cell.strip(" '[]").lower()) is not None


def day_of(cell: str) -> str:
    """Drop the midnight that spreadsheets and data frames put after a plain date."""
    return _MIDNIGHT.sub("", cell)


def joined(columns: Sequence[Sequence[str]]) -> list[str]:
    """Join a date, or a year, a month and a day, with a time of day or with its parts."""

    def text(cells: Sequence[str]) -> str:
        count = 3 if cells[0].isdecimal() else 1
        day = day_of("-".join([*cells, "1"][:count]))
        clock = ":".join(cell.zfill(2) for cell in cells[count:])
        return f"{day} {clock}{':00' * (':' not in clock)}" if clock else day

    if len(columns) == 1:
        return list(columns[0])
    return [text([cell.strip() for cell in cells]) for cells in zip(*columns, strict=True)]


def moments(cells: Sequence[str]) -> Array | None:
    """Read dates as evidence only, with 03/04 in whichever order keeps them closer together."""
    parts = list(map(_date_parts, cells))
    both = [[_nanoseconds(part, order) for part in parts] for order in ("dmy", "mdy")]
    readings = [np.array(times, np.float64) for times in both if None not in times]
    return min(readings, key=np.ptp, default=None)


def _nanoseconds(parts: dict[str, str] | None, order: str | None) -> int | None:
    if parts is None:
        return None
    day, month = parts.get("first") or parts.get("day") or 1, parts.get("next") or parts["month"]
    if "first" in parts and order == "mdy":
        day, month = month, str(day)
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 1900 if year >= 69 else 2000
    hour, minute, second = (int(parts.get(unit) or 0) for unit in ("hour", "minute", "second"))
    if parts.get("half") and hour <= 12:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    midnight = (hour, minute, second) == (24, 0, 0)
    try:
        moment = datetime(year, int(month), int(day), 0 if midnight else hour, minute, second)
    except ValueError:
        return None
    seconds = (moment - _EPOCH) // timedelta(seconds=1) + 86400 * midnight
    if zone := parts.get("zone", "").replace(":", ""):
        seconds -= int(zone[0] + "60") * (60 * int(zone[1:3]) + int(zone[3:] or 0))
    nanoseconds = seconds * 10**9 + int(parts.get("fraction", "")[:9].ljust(9, "0"))
    return nanoseconds if abs(nanoseconds) < 2**63 else None


class TimeParser:
    """Reads the time column of one file, as datetime64[ns], int64 or float64.

    `whole_text` gives the file's text afresh, for when 03/04 needs a later date to settle it.
    """

    def __init__(
        self, source: Source, values: NumberParser, whole_text: Callable[[], Iterable[str]] = tuple
    ) -> None:
        self._source, self._values = source, values
        self._decimal: str | None = None
        self._whole_text = whole_text
        self._order = source.options.date_order

    def parse(self, cells: Sequence[str], place: Callable[[int], str]) -> Array:
        try:
            return np.array(list(map(int, cells)), np.int64)
        except (ValueError, OverflowError):
            pass
        if parse_any_number(cells[0]) is not None:
            return self._numbers(cells, place)
        try:
            text = "\n".join(cells).replace("+00:00", "Z")
            shapes = set(text.translate(_NO_DIGITS).split("\n"))
            # Only years that fit in int64 nanoseconds, as NumPy wraps round in silence.
            if all(map(_ISO.fullmatch, shapes)) and min(cells) > "1700" and max(cells) < "2200":
                moments = np.array(text.replace("Z", "").split("\n"), "datetime64[ns]")
                return moments.reshape(len(cells))
        except ValueError:
            pass  # a day that does not exist, which is found below
        nanoseconds = []
        for row, cell in enumerate(cells):
            parts = _date_parts(cell)
            if (
                parts
                and not self._order
                and int(parts.get("first", 0)) != int(parts.get("next", 0))
            ):
                self._order = "dmy" if parts["mark"] == "." else self._settle(cells, row, place)
                self._source.note("dates day first" if self._order == "dmy" else "month first")
            nanoseconds.append(_nanoseconds(parts, self._order))
            if nanoseconds[-1] is None:
                raise self._bad(cell, place(row))
        return np.array(nanoseconds, np.int64).view("datetime64[ns]")

    def _numbers(self, cells: Sequence[str], place: Callable[[int], str]) -> Array:
        # One mark for the whole column, or 1,125 would be a thousand times 1,12.
        self._decimal = self._decimal or decimal_mark(cells, self._values.likely_decimal)
        decimal = self._decimal or "."
        split = split_table("\n".join(cells), "\t", decimal, "n")
        if split and len(split[0]) == len(cells):
            numbers = split[0][:, 0]
        else:
            numbers = np.array([parse_number(cell, decimal) for cell in cells], np.float64)
        if not np.isfinite(numbers).all():
            row = int(np.isfinite(numbers).argmin())
            raise self._bad(cells[row], place(row))
        if np.abs(numbers).max() < 2**53:
            return numbers if (numbers % 1).any() else numbers.astype(np.int64)
        whole = list(map(whole_number, cells))
        return numbers if None in whole else np.array(whole, np.int64)

    def _bad(self, cell: str, place: str) -> Exception:
        order = f" (dates are read as --date-order {self._order})" if self._order else ""
        return self._source.error(
            f"{shown(cell)} is not a time{order}. Write all times as numbers, or all as dates "
            "such as 2024-01-31 09:30:00, from 1678 to 2261. If the rows are in order, use "
            "--time-column none; if this row is a note above the data, use --skip.",
            place=place,
        )

    def _settle(self, cells: Sequence[str], row: int, place: Callable[[int], str]) -> str:
        for texts in (cells, self._whole_text()):
            for text in texts:
                for first, _, second in _DAY_AND_MONTH.findall(text):
                    if (int(first) > 12) != (int(second) > 12):
                        return "dmy" if int(first) > 12 else "mdy"
        raise self._source.error(
            f"{shown(cells[row])} could have its day or its month first. "
            "Use --date-order dmy or --date-order mdy.",
            place=place(row),
        )
