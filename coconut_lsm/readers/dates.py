"""Times as people write them, to nanoseconds since 1970 in UTC."""

import datetime
import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from ..kernels.numbers import split_table
from .batch import Array
from .cells import Numbers, decimal_mark, either_way, spelled, whole_number
from .source import Source, shown

_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
_YEAR = r"(?P<year>\d{4}|\d\d)"
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,12}))?)?"
    r"\s*(?P<half>[ap]m)?\s*(?:z|utc|gmt)?(?P<zone>[+-]\d\d(?::?\d\d)?)?"
)
_DATES = [
    re.compile(rf"(?:[a-z]{{3,9}},? )?{day}(?:(?:t|,?\s+|_){_CLOCK})?", re.IGNORECASE | re.ASCII)
    for day in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<next>\d\d?)(?P=mark)(?P<year>\d{4}|(?<!-)\d\d)",
        rf"(?P<day>\d\d?)\.?[- ](?P<month>[a-z]{{3,9}})\.?,?[- ]{_YEAR}",
        rf"(?P<month>[a-z]{{3,9}})\.? (?P<day>\d\d?),? {_YEAR}",
        r"(?P<year>\d{4})-(?P<month>\d\d)",
    )
]
_CLOCK_ALONE = re.compile(_CLOCK, re.IGNORECASE)
_DAY_AND_MONTH = re.compile(r"(?<![\d/-])(\d\d?)([-/])(\d\d?)\2(?:\d{4}|(?<!-)\d\d)(?!\d)")
_NO_DIGITS = str.maketrans("123456789", "0" * 9)
_ISO = re.compile(r"0000-00-00(?:[T ]00:00(?::00(?:\.0{1,9})?)?Z?)?")
_EPOCH = datetime.datetime(1970, 1, 1)


def _date_parts(cell: str) -> dict[str, str] | None:
    text = cell.strip().replace("\u202f", " ")
    for pattern in _DATES if len(text) < 80 else ():
        if found := pattern.fullmatch(text):
            parts = found.groupdict("")
            if parts.get("month", "").isalpha():
                months = [name.startswith(parts["month"].lower()) for name in _MONTHS]
                if not any(months):
                    return None
                parts["month"] = str(months.index(True) + 1)
            return parts
    return None


def is_date(cell: str) -> bool:
    return _date_parts(cell) is not None


def is_clock(cell: str) -> bool:
    return len(cell) < 80 and _CLOCK_ALONE.fullmatch(cell.strip()) is not None


class Times:
    """Reads the time column of one file, as datetime64[ns], int64 or float64.

    `whole_text` gives the file's text afresh, for when 03/04 needs a later date to settle it.
    """

    def __init__(
        self, source: Source, values: Numbers, whole_text: Callable[[], Iterable[str]] = tuple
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
        if either_way(cells[0]) is not None:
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
            try:
                nanoseconds.append(self._nanoseconds(cell, cells, partial(place, row)))
            except (_NotDate, OverflowError):
                raise self._bad(cell, place(row)) from None
        return np.array(nanoseconds, np.int64).view("datetime64[ns]")

    def _numbers(self, cells: Sequence[str], place: Callable[[int], str]) -> Array:
        # One mark for the whole column, or 1,125 would be a thousand times 1,12.
        self._decimal = self._decimal or decimal_mark(cells, self._values.likely_decimal)
        decimal = self._decimal or "."
        split = split_table("\n".join(cells), "\t", decimal, "n")
        if split and len(split[0]) == len(cells):
            numbers = split[0][:, 0]
        else:
            numbers = np.array([spelled(cell, decimal) for cell in cells], np.float64)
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
            "such as 2024-01-31 09:30:00, from 1678 to 2261; or use --time-column none.",
            place,
        )

    def _nanoseconds(self, cell: str, nearby: Sequence[str], place: Callable[[], str]) -> int:
        parts = _date_parts(cell)
        if parts is None:
            raise _NotDate
        if "first" in parts:
            day, month = int(parts["first"]), int(parts["next"])
            if day != month and self._order is None:
                self._order = "dmy" if parts["mark"] == "." else self._settle(cell, nearby, place)
                self._source.note("dates day first" if self._order == "dmy" else "month first")
            if self._order == "mdy":
                day, month = month, day
        else:
            day, month = int(parts.get("day", 1)), int(parts["month"])
        year = int(parts["year"])
        if len(parts["year"]) == 2:
            year += 1900 if year >= 69 else 2000
        hour, minute, second = (int(parts[unit] or 0) for unit in ("hour", "minute", "second"))
        if parts["half"] and hour <= 12:
            hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
        midnight = (hour, minute, second) == (24, 0, 0)
        try:
            moment = datetime.datetime(year, month, day, 0 if midnight else hour, minute, second)
        except ValueError:
            raise _NotDate from None
        seconds = (moment - _EPOCH) // datetime.timedelta(seconds=1) + 86400 * midnight
        if zone := parts["zone"].replace(":", ""):
            seconds -= int(zone[0] + "60") * (60 * int(zone[1:3]) + int(zone[3:] or 0))
        nanoseconds = seconds * 10**9 + int(parts["fraction"][:9].ljust(9, "0"))
        if abs(nanoseconds) >= 2**63:
            raise _NotDate
        return nanoseconds

    def _settle(self, cell: str, nearby: Sequence[str], place: Callable[[], str]) -> str:
        for texts in (nearby, self._whole_text()):
            for text in texts:
                for first, _, second in _DAY_AND_MONTH.findall(text):
                    if (int(first) > 12) != (int(second) > 12):
                        return "dmy" if int(first) > 12 else "mdy"
        raise self._source.error(
            f"{shown(cell)} could have its day or its month first. "
            "Use --date-order dmy or --date-order mdy.",
            place(),
        )


class _NotDate(Exception):
    pass
