"""Checks of the values of series and queries: their type, their shape and their magnitude."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.layout import DTYPE_CODES, Array
from ..messages import input_error, per_interface
from ..shape import Shape
from .batches import MAX_BATCH
from .scalars import shown

MAX_LENGTH = 65_536
MAX_CHANNELS = 256
MAX_POINTS = 1 << 20  # Per row, over all its channels.
# The greatest magnitude in an index that does not normalise. A squared distance must fit float64.
MAX_RAW = 1e150


def numbers(values: Any, name: str) -> Array:
    """Return an array of real numbers, of any dtype and strides. Such an array is not copied."""
    if type(values) is np.ndarray and values.dtype in DTYPE_CODES:
        return values
    # np.asarray would silently drop a mask, whether of the whole array or of one row in a list.
    is_list = isinstance(values, list | tuple)
    for row, part in enumerate(values if is_list else [values]):
        if isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part):
            if not is_list and part.ndim:
                row = np.ma.getmaskarray(part).nonzero()[0][0]
            raise InputError(f"{name} has a masked value in row {row}. Fill or drop it.")
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        raise _ragged(values, name) from None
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


def _ragged(values: Any, name: str) -> InputError:
    """Return the error for values of which NumPy could not make an array."""
    sizes = [len(row) if hasattr(row, "__len__") else 1 for row in values]
    for row, size in enumerate(sizes):
        if size != sizes[0]:
            return InputError(
                f"{name} is ragged: row {row} has length {size}, and row 0 has {sizes[0]}. "
                "Resample or cut the rows to one length."
            )
    return InputError(f"{name} is not a table of numbers. Pass (rows, length) or (length,).")


def _from_objects(array: Array, name: str) -> Array:
    """Convert an array of Python objects, each of which is a number or a whole series."""
    is_column_of_series = array.ndim == 1 and len(array) > 0 and np.ndim(array[0]) == 1
    if is_column_of_series:
        return numbers(list(array), name)
    out = np.empty(array.shape)
    for index, item in np.ndenumerate(array):
        try:
            # float() would parse text, and would drop the imaginary part of a NumPy complex.
            if isinstance(item, str | bytes | complex | np.complexfloating):
                raise TypeError
            out[index] = float(item)
        except (TypeError, ValueError, OverflowError):
            what = f"the text {shown(item)}" if isinstance(item, str) else shown(item)
            where = f" in row {index[0]}" if array.ndim > 1 else ""
            raise InputError(f"{name} holds {what}{where}. Pass real numbers.") from None
    return out


def rows(values: Any, expected: Shape, name: str = "series") -> tuple[Array, bool]:
    """Return series as a (rows, points) array, and whether a single series was given."""
    array = numbers(values, name)
    shape = array.shape
    length = expected.length
    # The first two cases are the fast paths for a write of one row.
    if shape == (length,) and expected.channels == 1:
        return array[None], True
    if shape == (1, length) and expected.channels == 1:
        return array, False
    if shape == (0,):
        return array.reshape(0, expected.points), False
    if expected.channels > 1:
        array = _with_channels(array, expected, name)
        return array.reshape(len(array), expected.points), len(shape) == 2

    # With one channel, an axis of size 1 may stand for it, before or after the length.
    if shape == (length, 1):
        return array.T, True
    if shape[1:] in ((1, length), (length, 1)):
        array = array.reshape(len(array), length)
    if array.ndim not in (1, 2):
        message = f"{name} has shape {shape}. Pass (rows, {length}) or ({length},)."
        if array.ndim == 3:
            message += " For several channels, create the index with `channels`."
        raise InputError(message)
    if array.shape[-1] != length:
        advice = "Transpose it" if len(array) == length else "Resample it"
        raise InputError(
            f"{name} has length {array.shape[-1]} (row 0, of shape {array.shape}), but the index "
            f"holds series of length {length}. {advice}, or use another index."
        )
    if len(array) > MAX_BATCH:
        raise InputError(f"{name} has {len(array):,} rows; a batch holds at most {MAX_BATCH:,}.")
    return array, False


def _with_channels(array: Array, expected: Shape, name: str) -> Array:
    """Return series as (rows, channels, length).

    An array whose channels come last is refused with advice. It is never transposed on a guess.
    """
    channels, length = expected.channels, expected.length
    if array.ndim in (2, 3) and array.shape[-2:] == (channels, length):
        return array if array.ndim == 3 else array[None]
    advice = f"Pass (rows, {channels}, {length}) or ({channels}, {length})"
    if array.ndim in (2, 3) and array.shape[-2:] == (length, channels):
        transposed = ".T" if array.ndim == 2 else ".transpose(0, 2, 1)"
        advice = f"Channels come first: pass its {transposed}"
    raise InputError(
        f"{name} has shape {array.shape}, but needs {channels} channels of {length:,} points. "
        f"{advice}."
    )


def length_of(shape: tuple[int, ...], channels: int) -> int:
    """Return the length of the series in an array of this shape.

    If the channels seem to come last, this returns the length that was meant. `rows` can then
    refuse the array with the advice to transpose it.
    """
    channels_come_last = len(shape) > 1 and shape[-1] == channels and shape[-2] != channels
    if channels_come_last:
        return shape[-2]
    return shape[-1] if shape else 1


def stored(array: Array) -> Array:
    """Return the array as it is stored: contiguous, in native byte order, and in one of DTYPES."""
    dtype = array.dtype
    if dtype in DTYPE_CODES:
        return np.ascontiguousarray(array)
    dtype = dtype.newbyteorder("=")
    if dtype.kind == "b":
        dtype = np.dtype("u1")
    elif dtype not in DTYPE_CODES:  # It is float16 or long double.
        dtype = np.dtype("f4" if dtype.itemsize < 4 else "f8")
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(array, dtype)


def finite(series: Array, limit: float, name: str) -> Array:
    """Return a float64 copy of 2-D series, whose values must all be numbers within +-`limit`."""
    series = np.array(series, np.float64, order="C")
    if series.size and not np.abs(series).max() <= limit:
        raise unbounded(series, limit, name=name)
    return series


def unbounded(
    series: Array, limit: float, first_row: int = 0, name: str = "row", length: int = 0
) -> InputError:
    """Return the error for the first value that is not a number within +-`limit`.

    The error numbers the rows from `first_row`. If a row has several channels, pass their `length`,
    and the error names the channel too.
    """
    row = int(np.argmin(np.abs(series).max(1).astype(np.float64) <= limit))
    position = int(np.argmin(np.abs(series[row], dtype=np.float64) <= limit))
    value = series[row, position]
    where = f"{name} {first_row + row}"
    if 0 < length < series.shape[1]:
        channel, position = divmod(position, length)
        where += f", channel {channel},"
    if np.isfinite(value):
        return InputError(
            f"{where} has {value:g} at position {position}; without normalising, values must "
            f"lie within {limit:g} of zero. Scale the series down."
        )
    what = "a NaN" if np.isnan(value) else "an infinity"
    return input_error(
        f"{where} has {what} at position {position}. ",
        per_interface(
            python="Fill or drop it; for a long signal with gaps, use open_recordings().",
            command_line="Use --missing skip to leave out such series, "
            "or --missing interpolate to fill them.",
        ),
    )
