"""Private: timestamps and sample rates.

An index stores each time as an int64. It is either nanoseconds since 1970 UTC, or a plain integer
in whatever unit the user chose. A `name` parameter is how an error message refers to the value.
"""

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
from .messages import invalid_value

_ISO_TIME = re.compile(
    r"""
    \s* (?P<day> \d{4}-\d\d (?:-\d\d)? )
    (?:
        [Tt ] (?P<time> \d\d (?: :\d\d (?: :\d\d )? )? )
        (?: [.,] (?P<fraction> \d+ ) )?
        \s* (?:
            [Zz] | (?P<sign> [+-] ) (?P<hours> [01]\d|2[0-3] ) (?: :? (?P<minutes> [0-5]\d ) )?
        )?
    )? \s*
    """,
    re.VERBOSE,
)
_DATE_DTYPE = np.dtype("datetime64[ns]")
# These are the whole years that int64 nanoseconds can hold.
_FIRST_DAY = np.datetime64("1678-01-01")
_END_DAY = np.datetime64("2262-01-01")
LAST_NANOSECOND = int(_END_DAY.astype(_DATE_DTYPE).astype(np.int64)) - 1

# Some files store a rate as float32, so a relative difference this small never counts.
_FLOAT32_TOLERANCE = 1e-6
_MINISEED_TOLERANCE = 1e-4  # libmseed takes rates that are this close to be the same.

# An integer from the first number up to one of the others looks like Unix time in that unit.
_MIN_UNIX_TIME = 10**9
_UNIX_TIME_ENDS = {"s": 10**11, "ms": 10**14, "us": 10**16}


def same_rate(one: float, other: float, samples: int = 0) -> bool:
    """Tell whether two sample rates count as the same.

    They must be close, and drift apart by less than half a sample over `samples` samples.
    """
    difference = abs(one - other) / min(one, other)
    if difference <= _FLOAT32_TOLERANCE:
        return True
    return difference < _MINISEED_TOLERANCE and difference * samples < 0.5


def parse_rate(rate: Any, name: str) -> float:
    """Check a sample rate, and return it in hertz."""
    is_number = isinstance(rate, Real) and not isinstance(rate, bool)
    if not is_number or not 1e-9 <= float(rate) <= 1e9:
        raise invalid_value(
            name,
            "must be a positive number of samples per second, from 1e-9 to 1e9, not "
            f"{inputs.shown(rate)}.",
        )
    # Converting a float32 such as 0.1 through its text keeps the value that was meant.
    return float(str(rate) if isinstance(rate, np.floating) else rate)


@functools.lru_cache(256)
def period(rate: float) -> Fraction:
    """Return the nanoseconds from one sample to the next.

    A rate such as 0.1 is taken to mean exactly one tenth. The denominator of the result is small
    enough that the products in `elapsed` fit int64.
    """
    simple = Fraction(rate).limit_denominator(10**9)
    exact_rate = simple if float(simple) == rate else Fraction(rate)
    return (10**9 / exact_rate).limit_denominator(2**22)


def elapsed(steps: Any, rate: float) -> Any:
    """Return the nanoseconds that `steps` samples take, rounded. `steps` may be an int64 array."""
    step = period(rate)
    whole, remainder = divmod(step.numerator, step.denominator)
    return steps * whole + (2 * steps * remainder + step.denominator) // (2 * step.denominator)


class TimeKind(enum.IntEnum):
    """The kind of times that an index has been given. The numbers are stored on disk."""

    # No times have been given yet. Rows get their time of arrival, which is shown as a date, and
    # either of the other kinds may follow.
    ARRIVAL = 0
    DATES = 1
    INTEGERS = 2

    def joined(self, other: "TimeKind") -> "TimeKind":
        """Return the kind of an index after it receives times of the other kind.

        Raises InputError if that would mix dates with integers.
        """
        if self and other and self != other:
            raise InputError(
                f"times are {other.name.lower()}, but this index keeps its times as "
                f"{self.name.lower()}. Pass {self.name.lower()}, or use another index."
            )
        return self or other

    def show(self, times: Array) -> Array:
        """Return stored times in the dtype in which users see them, without copying."""
        return times if self is _INTEGERS else times.view(_DATE_DTYPE)


_INTEGERS = TimeKind.INTEGERS  # Every search needs it, and a member of an enum is slow to look up.


def parse(values: Any, name: str) -> tuple[Array, TimeKind]:
    """Convert one time or several to a new 1-D int64 array. Also return their kind."""
    if hasattr(values, "__array__"):
        array = np.atleast_1d(values)
        if array.ndim > 1:
            raise InputError(f"{name} has shape {array.shape}. Pass a flat list of times.")
        if array.dtype.kind == "M":
            return _datetime64_to_nanoseconds(array, name), TimeKind.DATES
        if array.dtype.kind not in "OU":
            return inputs.integers(array, name), TimeKind.INTEGERS
    items = [_obspy_to_text(item) for item in inputs.listed(values)]
    if items and isinstance(items[0], datetime.timedelta):
        raise InputError(
            f"{name} is a length of time. Pass a point in time, such as now minus that length."
        )
    if len(items) == 1 and isinstance(items[0], float) and not items[0].is_integer():
        raise InputError(
            f"{name} is {inputs.shown(items[0])}. Pass a date, such as "
            "datetime.now(timezone.utc), or whole numbers if the index has integer times."
        )
    if not any(isinstance(item, str | datetime.date | np.datetime64) for item in items):
        return inputs.integers(items, name), TimeKind.INTEGERS
    item_name = name if len(items) == 1 else name + " in row {}"
    dates = [_date_to_nanoseconds(item, item_name.format(row)) for row, item in enumerate(items)]
    return np.array(dates, np.int64), TimeKind.DATES


def parse_dates(values: Any, name: str) -> Array:
    """Convert the times of a recording, which must be dates.

    Numbers are refused, because they might mean samples, seconds or nanoseconds.
    """
    # A float probably comes from time.time(), for which this advice is better than that of `parse`.
    if not isinstance(values, float | np.floating):
        times, kind = parse(values, name)
        if kind == TimeKind.DATES or not len(times):
            return times
    raise InputError(
        f"{name} holds numbers, and recordings keep dates. Pass datetimes or ISO text; for "
        "Unix seconds, datetime.fromtimestamp(seconds, timezone.utc)."
    )


def parse_per_row(values: Any, rows: int) -> tuple[Array, TimeKind]:
    """Convert the `times` of a batch: either one time for all its rows, or one per row."""
    times, kind = parse(values, "times")
    if len(times) == 1 and np.ndim(values) == 0 and not isinstance(values, Iterator | Set):
        return np.repeat(times, rows), kind
    inputs.one_each("times", len(times), rows)
    return times, kind


def single(times: Array, name: str) -> int:
    """Return the only time in an array. Raise InputError if it does not hold exactly one."""
    if len(times) != 1:
        raise invalid_value(name, f"must be one time, not {len(times)}.")
    return int(times[0])


def parse_bound(value: Any, name: str, index_kind: TimeKind, empty: bool = True) -> int:
    """Convert one time, such as `since`, that is to be compared with the times of an index.

    `empty` tells whether the index has no rows. If it has none, and has not been given times, it
    may yet receive either kind.
    """
    times, kind = parse(value, name)
    bound = single(times, name)
    if kind == TimeKind.DATES and index_kind == TimeKind.INTEGERS:
        raise invalid_value(
            name,
            f"is the date {inputs.shown(value)}, but this index has integer times. "
            "Pass an integer.",
        )
    has_dates = index_kind == TimeKind.DATES or (index_kind == TimeKind.ARRIVAL and not empty)
    if kind == TimeKind.INTEGERS and has_dates and (unit := _unix_time_unit(bound)):
        raise InputError(
            f"{name} is {bound}, which looks like Unix time, but this index keeps dates, in which "
            f"an integer counts nanoseconds. Pass a date: np.datetime64({bound}, '{unit}')."
        )
    return bound


def _unix_time_unit(number: int) -> str | None:
    """Return the unit in which a number looks like Unix time, or None if it does in none."""
    for unit, end in _UNIX_TIME_ENDS.items():
        if _MIN_UNIX_TIME <= number < end:
            return unit
    return None


def _obspy_to_text(item: Any) -> Any:
    """Convert ObsPy's UTCDateTime, which is not a datetime, to ISO text. Return others as is."""
    if type(item).__name__ != "UTCDateTime":
        return item
    seconds, nanoseconds = divmod(item.ns, 10**9)
    return f"{np.datetime64(seconds, 's')}.{nanoseconds:09d}"


def _datetime64_to_nanoseconds(dates: Array, name: str) -> Array:
    days = dates.astype("datetime64[D]")
    outside = np.flatnonzero(~((days >= _FIRST_DAY) & (days < _END_DAY)))
    if len(outside):
        where = f" in row {outside[0]}" if len(dates) > 1 else ""
        raise InputError(f"{name} has {dates[outside[0]]}{where}. Pass a date from 1678 to 2261.")
    return dates.astype(_DATE_DTYPE).view(np.int64)


def _date_to_nanoseconds(item: Any, name: str) -> int:
    """Convert a datetime64, a date, a datetime or ISO text. Without a zone, it is taken as UTC."""
    if isinstance(item, np.datetime64):
        return int(_datetime64_to_nanoseconds(np.array([item]), name)[0])
    if isinstance(item, datetime.date):
        item = item.isoformat()  # This keeps the zone, and the nanoseconds of a pandas Timestamp.
    match = _ISO_TIME.fullmatch(item) if isinstance(item, str) else None
    if not match:
        raise _unreadable_time(item, name)
    day, time, fraction, sign, hours, minutes = match.groups()
    if fraction and len(time) < len("hh:mm:ss"):  # Only seconds may have a fraction.
        raise _unreadable_time(item, name)
    try:
        local_time = np.datetime64(f"{day}T{time}" if time else day, "s")
    except ValueError:
        raise _unreadable_time(item, name) from None
    if not "1678" <= day < "2262":
        raise InputError(f"{name} is {inputs.shown(item)}. Pass a date from 1678 to 2261.")
    zone_seconds = (int(hours or 0) * 60 + int(minutes or 0)) * 60
    if sign == "-":
        zone_seconds = -zone_seconds
    nanoseconds = int((fraction or "").ljust(9, "0")[:9])
    return (int(local_time.astype(np.int64)) - zone_seconds) * 10**9 + nanoseconds


def _unreadable_time(item: Any, name: str) -> InputError:
    return InputError(
        f"{name} is {inputs.shown(item)}, which is not a readable time. Pass datetimes, ISO "
        'text such as "2024-03-01T12:00:00Z", or integers only.'
    )
