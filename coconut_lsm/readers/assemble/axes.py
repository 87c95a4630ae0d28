"""From an array, whatever its format, to batches: its axes are series, channels and time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..batch import Array, Batch
from ..source.file import Source
from .batches import from_rows, from_signal
from .decoded import Place, Rows, SignalChunk

NUMBER_KINDS = "biuf"


@dataclass(frozen=True)
class StoredArray:
    """An array in a file. `blocks` cuts its first axis, and `spans` the second of two."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    blocks: Callable[[], Iterator[Array]]
    spans: Callable[[], Iterator[Array]]
    time_is_last: bool = False  # the file says so, whatever the shape suggests


def from_array(
    source: Source, stored: StoredArray, labels: Iterator[str] | None = None
) -> Iterator[Batch]:
    shape = stored.shape
    if stored.dtype.kind not in NUMBER_KINDS:
        held = "pickled objects, which are never loaded" if stored.dtype.hasobject else stored.dtype
        raise source.error(f"the array holds {held}. Save plain real numbers instead.")
    if not 1 <= len(shape) <= 3:
        raise source.error(f"the array has shape {shape}. Save it as (series, length).")
    source.note(f"{' x '.join(map(str, shape))} {stored.dtype.name}")
    if 0 in shape:
        return iter(())
    blocks = stored.blocks()
    if math.prod(shape[1:]) == 1:
        source.numbered_channels(1)
        return from_signal(source, as_chunks(source, blocks), recording=False)
    if source.options.channels is not None:
        return _channels_first(source, stored, labels)
    if len(shape) == 3:
        length = source.options.width
        last = length == shape[1] != shape[2] or (length != shape[2] and shape[2] < shape[1])
        axis = 2 if last and not stored.time_is_last else 1
        (channel,) = source.numbered_channels(shape[axis])
        source.note(f"channel {channel} of axis {axis}")
        blocks = (block.take(channel, axis) for block in blocks)
    elif source.options.channel is not None:
        (column,) = source.numbered_channels(shape[1])
        source.note(f"column {column}")
        samples = as_chunks(source, (block[:, column] for block in blocks))
        return from_signal(source, samples, recording=False)
    return from_rows(source, as_rows(blocks, labels))


def _channels_first(
    source: Source, stored: StoredArray, labels: Iterator[str] | None
) -> Iterator[Batch]:
    """Read `(channels, n)` as one signal, and `(rows, channels, length)` as series."""
    shape, options = stored.shape, source.options
    count, length = shape[-2:]
    if length == 1:  # (rows, length, 1) has one channel, as it does without --channels
        source.numbered_channels(1)
        return from_rows(source, as_rows((b[..., 0] for b in stored.blocks()), labels))
    confirmed = stored.time_is_last or count == source.index_channels or length == options.length
    if not confirmed and (count > length or options.width == count != length):
        mend = "array.T" if len(shape) == 2 else "array.transpose(0, 2, 1)"
        raise source.error(
            f"the array has shape {shape}, which would be {count:,} channels of {length:,} values. "
            f"Channels come before time: save {mend}."
            + (
                ""
                if options.length or options.resample or source.index_channels
                else f" If the shape is right, use --length {length}."
            )
        )
    picked = source.numbered_channels(count)
    source.note(f"{len(picked)} of {count} channels")
    rows = picked[0] if len(picked) == 1 else picked
    if len(shape) == 3:
        blocks = (block[:, rows] for block in stored.blocks())
        return from_rows(source, as_rows(blocks, labels))

    spans = (span[rows] for span in stored.spans())
    return from_signal(source, _counted(source, spans), recording=options.width != length)


def _plain(block: Array) -> Array:
    """Copy to a writable, C-ordered array of a native dtype."""
    dtype = block.dtype.newbyteorder("=")
    if dtype.kind == "b" or dtype.itemsize > 8:
        dtype = np.dtype(np.uint8 if dtype.kind == "b" else np.float64)
    return np.array(block, dtype, order="C")


def as_rows(blocks: Iterator[Array], labels: Iterator[str] | None) -> Iterator[Rows]:
    done = 0
    for block in blocks:
        names = None if labels is None else [next(labels) for _ in range(len(block))]
        yield Rows(_plain(block), _row_place(done), names)
        done += len(block)


def _row_place(first: int) -> Place:
    return lambda row, at: f"row {first + row}" + ("" if at is None else f", position {at}")


def as_chunks(source: Source, blocks: Iterator[Array]) -> Iterator[SignalChunk]:
    return _counted(source, (block.ravel() for block in blocks))


def _counted(source: Source, spans: Iterator[Array]) -> Iterator[SignalChunk]:
    done = 0
    for span in spans:
        yield SignalChunk.counted(source.stem, _plain(span), done)
        done += span.shape[-1]
