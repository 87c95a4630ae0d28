"""Checks of ids, offsets and other arrays of whole numbers."""

import datetime
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.layout import HIGHEST, LOWEST, Array
from .batches import MAX_BATCH, one_each
from .scalars import shown, whole

# To test whether a range has more than n numbers, this module slices it: `values[n:]`. The
# function `len` would overflow for a huge range.
_LONG_RANGE = 100_000


def integers(values: Any, name: str) -> Array:
    """Convert one whole number, or a collection of them, to a new 1-D int64 array."""
    # This is the fast path for one id, whether it is bare or in a list.
    one = values[0] if type(values) is list and len(values) == 1 else values
    if type(one) in (int, np.int64) and LOWEST <= one <= HIGHEST:
        return np.array([one], np.int64)

    if isinstance(values, range):
        if values[MAX_BATCH:]:
            raise InputError(
                f"{name} is {shown(values)}, which has more than {MAX_BATCH:,} numbers. Pass only "
                "those that are needed; ids() lists the ids that are stored."
            )
        cannot_overflow = max(abs(values.start), abs(values.stop)) < 2**62
        if len(values) > 1 and cannot_overflow:
            return values.start + values.step * np.arange(len(values), dtype=np.int64)
    is_collection = isinstance(values, Iterable) and not isinstance(values, str | bytes)
    if is_collection and not hasattr(values, "__array__"):
        values = list(values)
    if np.ma.is_masked(values):
        raise InputError(f"{name} has a masked value. Fill or drop it.")
    try:
        array = np.atleast_1d(np.asarray(values))
    except ValueError:
        raise InputError(f"{name} must be a flat list of whole numbers.") from None
    if array.ndim > 1:
        raise InputError(f"{name} has shape {array.shape}. Pass a flat list of whole numbers.")

    kind = array.dtype.kind
    # NumPy would silently turn a bool in a list of ints into 0 or 1.
    has_bools = isinstance(values, list) and not {bool, np.bool_}.isdisjoint(map(type, values))
    fits_int64 = kind == "i" or not array.size or (kind == "u" and array.max() <= HIGHEST)
    if fits_int64 and not has_bools:
        return array.astype(np.int64)
    # A list is checked in its own items, since NumPy may have rounded them to a common dtype.
    items = values if isinstance(values, list) else array
    for row, item in enumerate(items):
        if not _is_exact_int64(item):
            advice = "; for a mask, pass ids[mask]" if kind == "b" else ""
            raise InputError(
                f"{name} has {shown(item)} in row {row}. Pass whole numbers that fit in 64 "
                f"bits{advice}."
            )
    return np.array([int(item) for item in items], np.int64)


def _is_exact_int64(item: Any) -> bool:
    if isinstance(item, float | np.floating):
        # From this size on, a neighbouring whole number may have been rounded to this float.
        mantissa_bits = min(52, np.finfo(type(item)).nmant)
        return float(item).is_integer() and abs(int(item)) < 2 << mantissa_bits
    is_integer = isinstance(item, int | np.integer) and not isinstance(item, bool | np.timedelta64)
    return is_integer and LOWEST <= int(item) <= HIGHEST


def new_ids(values: Any, rows: int) -> Array:
    """Convert the `ids` of a batch. There must be one per row, and none may repeat."""
    if isinstance(values, range) and not values[MAX_BATCH:]:
        one_each("ids", len(values), rows)  # This spares a long range from being expanded.
    ids = integers(values, "ids")
    one_each("ids", len(ids), rows)
    if rows > 1 and not (ids[1:] > ids[:-1]).all():
        order = np.argsort(ids, kind="stable")
        repeating_rows = order[1:][ids[order[1:]] == ids[order[:-1]]]
        if len(repeating_rows):
            row = int(repeating_rows.min())
            raise repeated_id(int(ids[row]), row)
    return ids


def repeated_id(id_: int, row: int) -> InputError:
    """Return the error for a row whose id an earlier row of the batch has too."""
    return InputError(f"row {row} has the repeated id {id_}. Give each series in a batch its own.")


def is_one_id(ids: Any) -> bool:
    """Tell whether `get` was given a single id, for which it returns one series."""
    return not isinstance(ids, Iterable) and np.ndim(ids) == 0


def wanted_ids(ids: Any, count_series: Callable[[], int]) -> Array:
    """Convert the ids that are to be read.

    A range with more ids than the index has series must hold an unknown id. It is cut to one more
    id than there are series, which is enough to report that. `count_series` is called only for a
    long range.
    """
    if isinstance(ids, range) and ids[_LONG_RANGE:] and not ids[MAX_BATCH:]:
        ids = ids[: count_series() + 1]
    return integers(ids, "ids")


def rising(values: range) -> range:
    """Return the numbers of a range that fit int64, in ascending order."""
    if values.step < 0:
        values = values[::-1]
    too_low = max(0, -((values.start - LOWEST) // values.step))
    return range(values.start + too_low * values.step, min(values.stop, HIGHEST + 1), values.step)


def offsets(start: Any, stop: Any) -> tuple[int, int]:
    """Check a range of samples in a recording. If `stop` is None, it runs to the end."""
    for name, value in (("start", start), ("stop", stop)):
        is_time = isinstance(value, str | datetime.date | np.datetime64)
        if is_time or type(value).__name__ == "UTCDateTime":
            raise InputError(
                f"{name} must be a whole number, an offset in samples, not {shown(value)}. The "
                "offset of a time is np.flatnonzero(index.times(name) >= np.datetime64(time))[0]."
            )
    return whole("start", start, 0), HIGHEST if stop is None else whole("stop", stop, 0)
