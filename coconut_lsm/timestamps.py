"""Private: times. An index keeps them as int64: nanoseconds since 1970 UTC, or plain integers."""

import datetime
import enum
import functools
import re
from collections.abc import Iterator, Set
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np

from . import inputs
from .errors import InputError
from .kernels.layout import Array

_ISO = re.compile(
    r"\s*(\d{4}-\d\d(?:-\d\d)?)(?:[Tt ](\d\d(?::\d\d(?::\d\d)?)?)(?:[.,](\d+))?"
    r"\s*(?:[Zz]|([+-])([01]\d|2[0-3])(?::?([0-5]\d))?)?)?\s*"
)
_FIRST, _LAST = np.datetime64("1678-01-01"), np.datetime64("2262-01-01")
_DATE_DTYPE = np.dtype("datetime64[ns]")
LAST_NANOSECOND = int(_LAST.astype("datetime64[ns]").astype(np.int64)) - 1


def same_rate(one: float, other: float, samples: int = 0) -> bool:
    """Whether two rates are one, as libmseed judges, and stay in step over so many samples.

    Some files keep a rate as a float32, so a difference of that size never counts.
    """
    difference = abs(one - other) / min(one, other)
    return difference <= 1e-6 or (difference < 1e-4 and difference * samples < 0.5)


def parse_rate(rate: Any, name: str) -> float:
    number = isinstance(rate, Real) and not isinstance(rate, bool)
    if not number or not 1e-9 <= float(rate) <= 1e9:
        raise InputError(
            f"{name} must be a positive number of samples a second, from 1e-9 to 1e9, not "
            f"{inputs.shown(rate)}."
        )
    # Through its text, a float32 such as 0.1 keeps the value that was meant.
    return float(str(rate) if isinstance(rate, np.floating) else rate)


@functools.lru_cache(256)
def period(rate: float) -> Fraction:
    """In nanoseconds, taking 0.1 for a tenth. The denominator leaves room in int64 products."""
    simple = Fraction(rate).limit_denominator(10**9)
    return (10**9 / (simple if float(simple) == rate else Fraction(rate))).limit_denominator(2**22)


def elapsed(steps: Any, rate: float) -> Any:
    """The nanoseconds that so many samples take, rounded. `steps` may be an int64 array."""
    one = period(rate)
    whole, rest = divmod(one.numerator, one.denominator)
    return steps * whole + (2 * steps * rest + one.denominator) // (2 * one.denominator)


class TimeKind(enum.IntEnum):
    """The kind of time that an index has been given."""

    ARRIVAL = 0  # none yet: the times of arrival read as dates, and either kind may follow
    DATES = 1
    INTEGERS = 2

    def joined(self, other: "TimeKind") -> "TimeKind":
        if self and other and self != other:
            raise InputError(
                f"times are {other.name.lower()}, but this index keeps its times as "
                f"{self.name.lower()}. Pass {self.name.lower()}, or use another index."
            )
        return self or other

    def show(self, times: Array) -> Array:
        return times if self == TimeKind.INTEGERS else times.view(_DATE_DTYPE)


def parse(values: Any, name: str) -> tuple[Array, TimeKind]:
    """One time or several, as a new 1-D int64 array."""
    if hasattr(values, "__array__"):
        array = np.atleast_1d(values)
        if array.ndim > 1:
            raise InputError(f"{name} has shape {array.shape}. Pass a flat list of times.")
        if array.dtype.kind == "M":
            return _nanoseconds(array, name), TimeKind.DATES
        if array.dtype.kind not in "OU":
            return inputs.integers(array, name), TimeKind.INTEGERS
    items = [_from_obspy(item) for item in inputs.listed(values)]
    if items and isinstance(items[0], datetime.timedelta):
        raise InputError(
            f"{name} is a length of time. Pass a moment, such as now less that length."
        )
    if len(items) == 1 and isinstance(items[0], float) and not items[0].is_integer():
        raise InputError(
            f"{name} is {inputs.shown(items[0])}. Pass a date, such as "
            "datetime.now(timezone.utc), or whole numbers if the index has integer times."
        )
    if not any(isinstance(item, str | datetime.date | np.datetime64) for item in items):
        return inputs.integers(items, name), TimeKind.INTEGERS
    where = name if len(items) == 1 else name + " in row {}"
    dates = [_date(item, where.format(row)) for row, item in enumerate(items)]
    return np.array(dates, np.int64), TimeKind.DATES


def parse_dates(values: Any, name: str) -> Array:
    """As `parse`, for a recording. A number might mean samples, seconds or nanoseconds."""
    number = isinstance(values, float | np.floating)  # as from time.time()
    times, kind = (np.zeros(1), TimeKind.INTEGERS) if number else parse(values, name)
    if kind != TimeKind.DATES and len(times):
        raise InputError(
            f"{name} holds numbers, and recordings keep dates. Pass datetimes or ISO text; for "
            "Unix seconds, datetime.fromtimestamp(seconds, timezone.utc)."
        )
    return times


def parse_per_row(values: Any, rows: int) -> tuple[Array, TimeKind]:
    """One time for every row, or one each."""
    times, clock = parse(values, "times")
    if len(times) == 1 and np.ndim(values) == 0 and not isinstance(values, Iterator | Set):
        return np.repeat(times, rows), clock
    inputs.one_each("times", len(times), rows)
    return times, clock


def single(times: Array, name: str) -> int:
    if len(times) != 1:
        raise InputError(f"{name} must be one time, not {len(times)}.")
    return int(times[0])


def parse_bound(value: Any, name: str, clock: TimeKind, empty: bool = True) -> int:
    """One time to compare with those of an index. An `empty` one may yet be given either kind."""
    times, kind = parse(value, name)
    moment = single(times, name)
    if kind == TimeKind.DATES and clock == TimeKind.INTEGERS:
        raise InputError(
            f"{name} is the date {inputs.shown(value)}, but this index has integer times. "
            "Pass an integer."
        )
    dated = clock == TimeKind.DATES or (clock == TimeKind.ARRIVAL and not empty)
    if kind == TimeKind.INTEGERS and dated and 10**9 <= moment < 10**16:
        unit = "s" if moment < 10**11 else "ms" if moment < 10**14 else "us"
        raise InputError(
            f"{name} is {moment}, which looks like Unix time, but this index keeps dates, in which "
            f"an integer counts nanoseconds. Pass a date: np.datetime64({moment}, '{unit}')."
        )
    return moment


def _from_obspy(item: Any) -> Any:
    """ObsPy's UTCDateTime is no datetime. Other items pass unchanged."""
    if type(item).__name__ != "UTCDateTime":
        return item
    seconds, nanoseconds = divmod(item.ns, 10**9)
    return f"{np.datetime64(seconds, 's')}.{nanoseconds:09d}"


def _nanoseconds(dates: Array, name: str) -> Array:
    days = dates.astype("datetime64[D]")
    if len(bad := np.flatnonzero(~((days >= _FIRST) & (days < _LAST)))):
        where = f" in row {bad[0]}" if len(dates) > 1 else ""
        raise InputError(f"{name} has {dates[bad[0]]}{where}. Pass a date from 1678 to 2261.")
    return dates.astype("datetime64[ns]").view(np.int64)


def _date(item: Any, name: str) -> int:
    if isinstance(item, np.datetime64):
        return int(_nanoseconds(np.array([item]), name)[0])
    if isinstance(item, datetime.date):
        item = item.isoformat()  # keeps the zone, and pandas' nanoseconds
    match = _ISO.fullmatch(item) if isinstance(item, str) else None
    try:
        if not match or (match[3] and len(match[2]) < len("hh:mm:ss")):
            raise ValueError
        day, time, fraction, sign, hours, minutes = match.groups()
        moment = np.datetime64(f"{day}T{time}" if time else day, "s")
    except ValueError:
        raise InputError(
            f"{name} is {inputs.shown(item)}, which is not a readable time. Pass datetimes, ISO "
            'text such as "2024-03-01T12:00:00Z", or integers only.'
        ) from None
    if not "1678" <= day < "2262":
        raise InputError(f"{name} is {inputs.shown(item)}. Pass a date from 1678 to 2261.")
    zone = (int(hours or 0) * 60 + int(minutes or 0)) * (-60 if sign == "-" else 60)
    return (int(moment.astype(np.int64)) - zone) * 10**9 + int((fraction or "").ljust(9, "0")[:9])
