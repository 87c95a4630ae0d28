"""Read an array of any file format, by deciding which axes are its series, channels and time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...messages import Message, Option
from ..batch import Array, Batch
from ..source.source import Source
from .batches import from_rows, from_signal
from .decoded import Place, Rows, SignalChunk

NUMBER_KINDS = "biuf"  # NumPy's codes for booleans, integers and floats


@dataclass(frozen=True)
class StoredArray:
    """An array in a file, with two ways to read it in slices of bounded size.

    `blocks` yields slices along the first axis. `spans` is for a 2-D array, and yields slices along
    the second axis. `time_is_last` is set if the file says so, whatever the shape suggests.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    blocks: Callable[[], Iterator[Array]]
    spans: Callable[[], Iterator[Array]]
    time_is_last: bool = False


def from_array(
    source: Source, stored: StoredArray, labels: Iterator[str] | None = None
) -> Iterator[Batch]:
    """Yield the batches of an array. `labels` has a label for each row.

    `(n,)` is one signal, and `(rows, length)` holds series. With the option `channel`, one column
    of a 2-D array is a signal. One channel is read from a 3-D array, unless the option `channels`
    asks for several.
    """
    _check_readable(source, stored)
    shape = stored.shape
    source.note(f"{' x '.join(map(str, shape))} {stored.dtype.name}")
    if 0 in shape:
        return iter(())
    blocks = stored.blocks()
    if math.prod(shape[1:]) == 1:
        source.pick_numbered_channels(1)  # This refuses a request for any channel but 0.
        return from_signal(source, as_chunks(source, blocks), recording=False)
    if source.options.channels is not None:
        return _with_several_channels(source, stored, labels)
    if len(shape) == 3:
        axis = _channel_axis(stored, source.options.length_in_file)
        (channel,) = source.pick_numbered_channels(shape[axis])
        source.note(f"channel {channel} of axis {axis}")
        blocks = (block.take(channel, axis) for block in blocks)
    elif source.options.channel is not None:
        (column,) = source.pick_numbered_channels(shape[1])
        source.note(f"column {column}")
        chunks = as_chunks(source, (block[:, column] for block in blocks))
        return from_signal(source, chunks, recording=False)
    return from_rows(source, as_rows(blocks, labels))


def _check_readable(source: Source, stored: StoredArray) -> None:
    if stored.dtype.kind not in NUMBER_KINDS:
        held = "pickled objects, which are never loaded" if stored.dtype.hasobject else stored.dtype
        raise source.error(f"the array holds {held}. Save plain real numbers instead.")
    if not 1 <= len(stored.shape) <= 3:
        raise source.error(f"the array has shape {stored.shape}. Save it as (series, length).")


def _channel_axis(stored: StoredArray, length: int | None) -> int:
    """Return the axis of a 3-D array that holds its channels: 1 or 2. The other one is time.

    Time is the axis that has the expected length, or else the longer one.
    """
    _, middle, last = stored.shape
    if stored.time_is_last or length == last:
        return 1
    return 2 if length == middle or last < middle else 1


def _with_several_channels(
    source: Source, stored: StoredArray, labels: Iterator[str] | None
) -> Iterator[Batch]:
    """Read `(channels, n)` as one signal, and `(rows, channels, length)` as series."""
    count, length = stored.shape[-2:]
    if length == 1:  # (rows, length, 1) has one channel, as it does without the option.
        source.pick_numbered_channels(1)
        return from_rows(source, as_rows((block[..., 0] for block in stored.blocks()), labels))
    _refuse_channels_last(source, stored)
    picked = source.pick_numbered_channels(count)
    source.note(f"{len(picked)} of {count} channels")
    selection = picked[0] if len(picked) == 1 else picked  # A single channel loses its axis.
    if len(stored.shape) == 3:
        blocks = (block[:, selection] for block in stored.blocks())
        return from_rows(source, as_rows(blocks, labels))
    chunks = _consecutive_chunks(source, (span[selection] for span in stored.spans()))
    return from_signal(source, chunks, recording=source.options.length_in_file != length)


def _refuse_channels_last(source: Source, stored: StoredArray) -> None:
    """Refuse an array whose channels seem to come last, unless its shape is confirmed."""
    options = source.options
    count, length = stored.shape[-2:]
    is_confirmed = stored.time_is_last or count == source.index_channels or length == options.length
    seems_transposed = count > length or options.length_in_file == count != length
    if is_confirmed or not seems_transposed:
        return
    transposed = "array.T" if len(stored.shape) == 2 else "array.transpose(0, 2, 1)"
    advice = Message(f"Channels come before time: save {transposed}.")
    if not (options.length or options.resample or source.index_channels):
        advice += Message(" If the shape is right, use ", Option("length", length), ".")
    raise source.error(
        f"the array has shape {stored.shape}, which would be {count:,} channels of {length:,} "
        "values. ",
        advice,
    )


def _native_copy(block: Array) -> Array:
    """Copy a block to a writable, C-ordered array of a dtype that an index can store."""
    dtype = block.dtype.newbyteorder("=")
    if dtype.kind == "b":
        dtype = np.dtype(np.uint8)
    elif dtype.itemsize > 8:
        dtype = np.dtype(np.float64)
    return np.array(block, dtype, order="C")


def as_rows(blocks: Iterator[Array], labels: Iterator[str] | None) -> Iterator[Rows]:
    """Yield consecutive blocks of an array as rows."""
    first_row = 0
    for block in blocks:
        block_labels = None if labels is None else [next(labels) for _ in range(len(block))]
        yield Rows(_native_copy(block), _place_in_block(first_row), block_labels)
        first_row += len(block)


def _place_in_block(first_row: int) -> Place:
    def place(row: int, position: int | None) -> str:
        where = f"row {first_row + row}"
        return where if position is None else f"{where}, position {position}"

    return place


def as_chunks(source: Source, blocks: Iterator[Array]) -> Iterator[SignalChunk]:
    """Yield consecutive blocks as the chunks of one single-channel signal, named after the file."""
    return _consecutive_chunks(source, (block.ravel() for block in blocks))


def _consecutive_chunks(source: Source, spans: Iterator[Array]) -> Iterator[SignalChunk]:
    offset = 0
    for span in spans:
        yield SignalChunk.counted(source.stem, _native_copy(span), offset)
        offset += span.shape[-1]
