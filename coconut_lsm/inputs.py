"""Private: what callers pass, checked once at the public edge and given a known dtype and shape."""

import datetime
import math
import operator
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

import numpy as np

from .errors import InputError
from .kernels import cores
from .kernels.layout import DTYPE_CODES, HIGHEST, LOWEST, Array
from .messages import Message, Option, invalid_value, per_interface
from .shape import Shape

MAX_LENGTH = 65_536
MAX_CHANNELS = 256
MAX_POINTS = 1 << 20  # in a row, over all its channels
MAX_BATCH = 2**31 - 1
MAX_LABEL_BYTES = 65_535
MAX_FLOAT = float(np.finfo(np.float64).max)
MAX_RAW = 1e150  # without normalising, a squared distance must fit float64

_LONG_RANGE = 100_000
_UNITS = {"": 1, **{unit: 1024 ** (power + 1) for power, unit in enumerate("kmgt")}}


def shown(value: Any) -> str:
    """A value for a message, cut short."""
    text = repr(value.item() if isinstance(value, np.number | np.str_ | np.bool_) else value)
    return text if len(text) <= 60 else text[:57] + "..."


def whole(name: str, value: Any, least: int, most: int = HIGHEST) -> int:
    try:
        number = None if isinstance(value, bool | np.bool_) else operator.index(value)
    except TypeError:
        number = None
    if number is None or not least <= number <= most:
        span = f"of at least {least}" if most == HIGHEST else f"from {least} to {most:,}"
        raise invalid_value(name, f"must be a whole number {span}, not {shown(value)}.")
    return number


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        known = ", ".join(map(repr, choices))
        raise invalid_value(name, f"must be one of {known}, not {shown(value)}.")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise invalid_value(name, f"must be True or False, not {shown(value)}.")
    return bool(value)


def real(name: str, value: Any, most: float = math.inf) -> float:
    number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(
        value, bool
    )
    if not number or not 0 <= value <= most:
        span = "of at least 0" if most == math.inf else f"from 0 to {most:g}"
        raise invalid_value(name, f"must be a number {span}, not {shown(value)}.")
    return math.inf if isinstance(value, int) and value > MAX_FLOAT else float(value)


def memory_bytes(value: Any) -> int:
    if not isinstance(value, str):
        return _bare_size(whole("memory", value, 1))
    match = re.fullmatch(r"\s*(\d{1,18}(?:\.\d+)?)\s*(?:([kmgt])i?)?b?\s*", value.lower())
    if not match or not (size := int(float(match[1]) * _UNITS[match[2] or ""])):
        raise invalid_value(
            "memory", f'must be bytes or a size such as "256MB", not {shown(value)}.'
        )
    return _bare_size(size) if value.strip()[-1].isdigit() else size


def _bare_size(size: int) -> int:
    if size < 1 << 16:
        warnings.warn(
            Message(
                f"a memory of {size:,} bytes makes writing slow. For megabytes, use ",
                Option("memory", f"{size}MB"),
                ".",
            ),
            stacklevel=5,
        )
    return size


def thread_count(value: Any) -> int:
    return cores.usable() if value is None else whole("threads", value, 1, 4096)


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def path(value: Any) -> str:
    if not isinstance(value, str | bytes | os.PathLike) or not (text := os.fsdecode(value)):
        raise InputError(f"the path must be text or a Path, and not empty; it is {shown(value)}.")
    if "\0" in text:
        raise InputError(f"the path {shown(text)} holds a null character.")
    return os.path.abspath(os.path.expanduser(text))


def is_inside(path: str, folder: str) -> bool:
    """Whether `path` is that folder or lies below it, with links followed."""
    real = os.path.realpath(folder)
    return os.path.commonpath([os.path.realpath(path), real]) == real


def backup_path(value: Any, index: str) -> str:
    if is_inside(target := path(value), index):
        raise InputError(f"{target} is inside the index. Put the backup elsewhere.")
    return target


def numbers(values: Any, name: str) -> Array:
    """An array of real numbers, of any dtype and strides. An array is not copied."""
    if type(values) is np.ndarray and values.dtype in DTYPE_CODES:
        return values
    pieces = values if isinstance(values, list | tuple) else [values]
    for row, piece in enumerate(pieces):
        if isinstance(piece, np.ma.MaskedArray) and np.ma.is_masked(piece):
            at = (
                row
                if pieces is values or not piece.ndim
                else np.ma.getmaskarray(piece).nonzero()[0][0]
            )
            raise InputError(f"{name} has a masked value in row {at}. Fill or drop it.")
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        raise InputError(_ragged(values, name)) from None
    kind = array.dtype.kind
    if kind == "O":
        if isinstance(values, Iterator):
            raise InputError(
                f"{name} is an iterator. Pass an array or a list; ingest() takes streams."
            )
        return _from_objects(array, name)
    if kind not in "fiub":
        what = {"c": "complex numbers", "U": "text", "S": "text"}.get(kind, f"{array.dtype} values")
        advice = "; for a file, use load() or read()" if isinstance(values, str) else ""
        raise InputError(f"{name} holds {what}. Pass real numbers{advice}.")
    return array


def _ragged(values: Any, name: str) -> str:
    sizes = [len(row) if hasattr(row, "__len__") else 1 for row in values]
    row = next((row for row, size in enumerate(sizes) if size != sizes[0]), None)
    if row is None:
        return f"{name} is not a table of numbers. Pass (rows, length) or (length,)."
    return (
        f"{name} is ragged: row {row} has length {sizes[row]}, and row 0 has {sizes[0]}. "
        "Resample or cut the rows to one length."
    )


def _from_objects(array: Array, name: str) -> Array:
    if array.ndim == 1 and len(array) and np.ndim(array[0]) == 1:  # a column of arrays
        return numbers(list(array), name)
    out = np.empty(array.shape)
    for place, item in np.ndenumerate(array):
        try:
            if isinstance(item, str | bytes | complex | np.complexfloating):
                raise TypeError
            out[place] = float(item)
        except (TypeError, ValueError, OverflowError):
            what = f"the text {shown(item)}" if isinstance(item, str) else shown(item)
            where = f" in row {place[0]}" if array.ndim > 1 else ""
            raise InputError(f"{name} holds {what}{where}. Pass real numbers.") from None
    return out


def rows(values: Any, expected: Shape, name: str = "series") -> tuple[Array, bool]:
    """A (rows, points) array, and whether it was given as one series."""
    array, length = numbers(values, name), expected.length
    if (shape := array.shape) == (length,) and expected.channels == 1:
        return array[None], True
    if shape == (1, length) and expected.channels == 1:  # as common, and worth its own test
        return array, False
    if shape == (0,):
        return array.reshape(0, expected.points), False
    if expected.channels > 1:
        array = _of_channels(array, expected, name)
        return array.reshape(len(array), expected.points), len(shape) == 2
    if shape == (length, 1):
        return array.T, True
    if shape[1:] in ((1, length), (length, 1)):
        array = array.reshape(len(array), length)
    if array.ndim not in (1, 2):
        several = " For several channels, create the index with `channels`." * (array.ndim == 3)
        raise InputError(
            f"{name} has shape {shape}. Pass (rows, {length}) or ({length},).{several}"
        )
    if array.shape[-1] != length:
        advice = "Transpose it" if len(array) == length else "Resample it"
        raise InputError(
            f"{name} has length {array.shape[-1]} (row 0, of shape {array.shape}), but the index "
            f"holds series of length {length}. {advice}, or use another index."
        )
    if len(array) > MAX_BATCH:
        raise InputError(f"{name} has {len(array):,} rows; a batch holds at most {MAX_BATCH:,}.")
    return array, False


def length_of(shape: tuple[int, ...], channels: int) -> int:
    """That of the series in an array of this shape. `rows` then refuses channels that come last."""
    if len(shape) > 1 and shape[-1] == channels != shape[-2]:
        return shape[-2]
    return shape[-1] if shape else 1


def _of_channels(array: Array, expected: Shape, name: str) -> Array:
    """(rows, channels, length). Channels that come last are refused, and never guessed."""
    channels, length = expected.channels, expected.length
    if array.ndim in (2, 3) and array.shape[-2:] == (channels, length):
        return array if array.ndim == 3 else array[None]
    advice = f"Pass (rows, {channels}, {length}) or ({channels}, {length})"
    if array.ndim in (2, 3) and array.shape[-2:] == (length, channels):
        mended = ".T" if array.ndim == 2 else ".transpose(0, 2, 1)"
        advice = f"Channels come first: pass its {mended}"
    raise InputError(
        f"{name} has shape {array.shape}, but needs {channels} channels of {length:,} points. "
        f"{advice}."
    )


def stored(array: Array) -> Array:
    """The array as it is stored: contiguous, in native byte order, in a dtype of DTYPES."""
    dtype = array.dtype
    if dtype in DTYPE_CODES:
        return np.ascontiguousarray(array)
    dtype = dtype.newbyteorder("=")
    if dtype not in DTYPE_CODES:
        dtype = np.dtype("u1" if dtype.kind == "b" else "f4" if dtype.itemsize < 4 else "f8")
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(array, dtype)


def unbounded(
    series: Array, most: float, first_row: int = 0, name: str = "row", length: int = 0
) -> InputError:
    """The error for the first value that is not a number within +-`most`.

    `length` is that of a channel, if a row has several.
    """
    row = int(np.argmin(np.abs(series).max(1).astype(np.float64) <= most))
    position = int(np.argmin(np.abs(series[row], dtype=np.float64) <= most))
    value, where = series[row, position], f"{name} {first_row + row}"
    if 0 < length < series.shape[1]:
        where, position = f"{where}, channel {position // length},", position % length
    if np.isfinite(value):
        return InputError(
            f"{where} has {value:g} at position {position}; without normalising, values must "
            f"lie within {most:g} of zero. Scale the series down."
        )
    return InputError(
        Message(
            f"{where} has {'a NaN' if np.isnan(value) else 'an infinity'} at position {position}. ",
            per_interface(
                python="Fill or drop it; for a long signal with gaps, use open_recordings().",
                command_line="Use --missing skip to leave out such series, "
                "or --missing interpolate to fill them.",
            ),
        ),
    )


def finite(series: Array, most: float, name: str) -> Array:
    """A float64 copy of 2-D `series`."""
    series = np.array(series, np.float64, order="C")
    if series.size and not np.abs(series).max() <= most:
        raise unbounded(series, most, name=name)
    return series


def integers(values: Any, name: str) -> Array:
    """A new 1-D int64 array, from one whole number or a collection of them."""
    one = values[0] if type(values) is list and len(values) == 1 else values
    if type(one) in (int, np.int64) and LOWEST <= one <= HIGHEST:
        return np.array([one], np.int64)
    if isinstance(values, range):
        if values[MAX_BATCH:]:
            raise InputError(
                f"{name} is {shown(values)}, which has more than {MAX_BATCH:,} numbers. Pass only "
                "those that are needed; ids() lists the ids that are stored."
            )
        if len(values) > 1 and max(abs(values.start), abs(values.stop)) < 2**62:
            return values[0] + (values[1] - values[0]) * np.arange(len(values), dtype=np.int64)
    if isinstance(values, Iterable) and not isinstance(values, str | bytes):
        values = values if hasattr(values, "__array__") else list(values)
    if np.ma.is_masked(values):
        raise InputError(f"{name} has a masked value. Fill or drop it.")
    try:
        array = np.atleast_1d(np.asarray(values))
    except ValueError:
        raise InputError(f"{name} must be a flat list of whole numbers.") from None
    if array.ndim > 1:
        raise InputError(f"{name} has shape {array.shape}. Pass a flat list of whole numbers.")
    kind = array.dtype.kind
    flags = isinstance(values, list) and not {bool, np.bool_}.isdisjoint(map(type, values))
    if not flags and (kind == "i" or not array.size or (kind == "u" and array.max() <= HIGHEST)):
        return array.astype(np.int64)
    items = values if isinstance(values, list) else array
    for row, item in enumerate(items):
        if not _is_int64(item):
            advice = "; for a mask, pass ids[mask]" if kind == "b" else ""
            raise InputError(
                f"{name} has {shown(item)} in row {row}. Pass whole numbers that fit in 64 "
                f"bits{advice}."
            )
    return np.array([int(item) for item in items], np.int64)


def is_one_id(ids: Any) -> bool:
    """Whether `get` is to give one series, and not an array of them."""
    return not isinstance(ids, Iterable) and np.ndim(ids) == 0


def wanted_ids(ids: Any, stored: Callable[[], int]) -> Array:
    """Ids to read. Of a range that is longer than the index, enough to show that one is unknown.

    `stored` counts the series, and is called only for a long range.
    """
    long = isinstance(ids, range) and ids[_LONG_RANGE:] and not ids[MAX_BATCH:]
    return integers(ids[: stored() + 1] if long else ids, "ids")


def offsets(start: Any, stop: Any) -> tuple[int, int]:
    """A stretch of a recording. With no `stop`, it runs to the end."""
    for name, value in (("start", start), ("stop", stop)):
        dated = isinstance(value, str | datetime.date | np.datetime64)
        if dated or type(value).__name__ == "UTCDateTime":
            raise InputError(
                f"{name} must be a whole number, an offset in samples, not {shown(value)}. The "
                "offset of a time is np.flatnonzero(index.times(name) >= np.datetime64(time))[0]."
            )
    return whole("start", start, 0), HIGHEST if stop is None else whole("stop", stop, 0)


def rising(values: range) -> range:
    """The numbers of a range that fit in 64 bits, from the least."""
    values = values if values.step > 0 else values[::-1]
    below = max(0, -((values.start - LOWEST) // values.step))
    return range(values.start + below * values.step, min(values.stop, HIGHEST + 1), values.step)


def _is_int64(item: Any) -> bool:
    """A float counts only below the size at which its neighbours may have been rounded to it."""
    if isinstance(item, float | np.floating):
        bits = min(52, np.finfo(type(item)).nmant)
        return float(item).is_integer() and abs(int(item)) < 2 << bits
    number = isinstance(item, int | np.integer) and not isinstance(item, bool | np.timedelta64)
    return number and -HIGHEST - 1 <= int(item) <= HIGHEST


def one_each(name: str, count: int, rows: int) -> None:
    if count != rows:
        raise InputError(f"{name} has {count} entries for {rows} series. Pass one for each.")


def new_ids(values: Any, rows: int) -> Array:
    if isinstance(values, range) and not values[MAX_BATCH:]:
        one_each("ids", len(values), rows)  # before a long one is spelled out
    ids = integers(values, "ids")
    one_each("ids", len(ids), rows)
    if rows > 1 and not (ids[1:] > ids[:-1]).all():
        order = np.argsort(ids, kind="stable")
        if len(again := order[1:][ids[order[1:]] == ids[order[:-1]]]):
            raise repeated_id(int(ids[again.min()]), int(again.min()))
    return ids


def repeated_id(id_: int, row: int) -> InputError:
    return InputError(f"row {row} has the repeated id {id_}. Give each series in a batch its own.")


def text(value: Any, name: str) -> bytes:
    """A label or a recording's name, as it is stored."""
    if not isinstance(value, str):
        raise InputError(f"{name} must be text, not {shown(value)}. Convert it with str().")
    encoded = value[: MAX_LABEL_BYTES + 1].encode("utf-8", "surrogatepass")
    if len(encoded) > MAX_LABEL_BYTES:
        raise InputError(f"{name} is longer than {MAX_LABEL_BYTES:,} bytes. Shorten it.")
    return encoded


def listed(values: Any) -> list[Any]:
    """The items of a collection; anything else, text included, as a list of one."""
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        return [values]
    return np.atleast_1d(values).tolist() if isinstance(values, np.ndarray) else list(values)


def _is_missing(label: Any) -> bool:
    """pandas marks a missing text with NaN or its own NA."""
    nan = isinstance(label, float) and math.isnan(label)
    return label is None or nan or type(label).__name__ == "NAType"


def labels(values: Any, rows: int) -> list[bytes | None]:
    """One label for every row, or one each, where None is no label."""
    if isinstance(values, str):
        return [text(values, "the label")] * rows
    items = listed(values)
    encoded = [
        None if _is_missing(item) else text(item, f"the label of row {row}")
        for row, item in enumerate(items)
    ]
    one_each("labels", len(items), rows)
    return encoded
