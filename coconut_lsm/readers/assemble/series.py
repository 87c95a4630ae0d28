"""Build batches of series that all have one shape, and no missing values."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from ...errors import InputError
from ...messages import Message, Option
from ..batch import BATCH_BYTES, MAX_LENGTH, Array, Batch
from ..source.options import AS_RECORDINGS
from ..source.source import Source
from .decoded import Rows, without_padding

_BYTES_PER_LABEL = 64  # about what a Python string takes, beyond its characters

# A row of at most `_STRAY_ROW_LENGTH` values is probably a mistake if the other series are over
# `_STRAY_ROW_RATIO` times that length. The error then does not suggest resampling.
_STRAY_ROW_LENGTH = 8
_STRAY_ROW_RATIO = 4

_PlaceInRow = Callable[[int | None], str]


def series_batches(source: Source, groups: Iterable[Rows]) -> Iterator[Batch]:
    """Yield the rows in batches of about `BATCH_BYTES`.

    The first series decides the number of channels, and the length unless the options give one.
    """
    length = source.options.resample or source.options.length
    channel_axis: tuple[int, ...] | None = None  # empty if there is one channel
    pending: list[Batch] = []
    pending_bytes = 0
    skipped = 0
    kept = 0
    for rows in groups:
        if not len(rows.values):
            continue
        length = length or next((series.shape[-1] for series in rows.values if series.size), 0)
        if channel_axis is None:
            channel_axis = rows.values[0].shape[:-1]
        step = max(1, BATCH_BYTES // (8 * max(length, 1) * math.prod(channel_axis)))
        for start in range(0, len(rows.values), step):
            row_numbers = range(start, min(start + step, len(rows.values)))
            batch = _uniform_batch(source, rows, row_numbers, (*channel_axis, length))
            skipped += len(row_numbers) - len(batch.values)
            kept += len(batch.values)
            if not len(batch.values):
                continue
            size = _size_in_bytes(batch)
            is_full = pending_bytes + size > BATCH_BYTES
            if pending and (is_full or _optional_fields(batch) != _optional_fields(pending[0])):
                yield _concatenate_and_clear(pending)
                pending_bytes = 0
            pending.append(batch)
            pending_bytes += size
    if skipped and not kept:
        raise source.error(
            "every series has a missing value, so ",
            Option("missing", "skip"),
            " leaves none. Try ",
            Option("missing", "interpolate"),
            ".",
        )
    if skipped:
        source.note(f"skipped {skipped:,} series with missing values")
    if pending:
        yield _concatenate_and_clear(pending)


def _size_in_bytes(batch: Batch) -> int:
    label_bytes = sum(_BYTES_PER_LABEL + len(label or "") for label in batch.labels or ())
    return batch.values.nbytes + label_bytes


def _optional_fields(batch: Batch) -> tuple[object, ...]:
    """Describe a batch's labels, ids and times. Batches can be joined only if these agree."""
    kind_of_times = None if batch.times is None else batch.times.dtype.kind
    return batch.labels is None, batch.ids is None, kind_of_times


def _concatenate_and_clear(batches: list[Batch]) -> Batch:
    """Join the batches into one, and empty the list so that their memory is freed."""
    joined = batches[0]
    if len(batches) > 1:
        times = [batch.times for batch in batches if batch.times is not None]
        ids = [batch.ids for batch in batches if batch.ids is not None]
        joined = Batch(
            np.concatenate([batch.values for batch in batches]),
            labels=[label for batch in batches for label in batch.labels or ()] or None,
            times=np.concatenate(times) if times else None,
            ids=np.concatenate(ids) if ids else None,
        )
    batches.clear()
    return joined


def _uniform_batch(source: Source, rows: Rows, numbers: range, shape: tuple[int, ...]) -> Batch:
    """Make a batch of these rows, in which every series has this shape and is finite."""
    length = shape[-1]
    values = rows.values[numbers.start : numbers.stop]
    if not isinstance(values, np.ndarray) and all(series.shape == shape for series in values):
        values = np.stack(values)
    if (
        isinstance(values, np.ndarray)
        and length
        and values.shape[1:] == shape
        and np.isfinite(values).all()
    ):
        kept = list(numbers)
    else:
        fixed = {row: _usable_series(source, rows, row, shape) for row in numbers}
        usable = {row: series for row, series in fixed.items() if series is not None}
        kept = list(usable)
        values = np.array(list(usable.values())).reshape(len(kept), *shape)
    if length > MAX_LENGTH:
        raise source.error(
            f"a series has at most {MAX_LENGTH:,} values, not {length:,}. Use ",
            AS_RECORDINGS,
            ".",
            place=rows.place(numbers.start, None),
        )
    return Batch(
        values,
        labels=None if rows.labels is None else [rows.labels[row] or None for row in kept],
        times=None if rows.times is None else rows.times[kept],
        ids=None if rows.ids is None else rows.ids[kept],
    )


def _usable_series(source: Source, rows: Rows, row: int, shape: tuple[int, ...]) -> Array | None:
    """Return a row in this shape and with finite values, or None if it is to be skipped."""
    series = rows.values[row]
    if series.shape[:-1] != shape[:-1]:
        raise source.error(
            f"the number of channels is {math.prod(series.shape[:-1])}, but earlier series have "
            f"{math.prod(shape[:-1])}. Pick those that all have with ",
            Option("channels"),
            ".",
            place=rows.place(row, None),
        )
    if series.ndim == 1:
        return _usable_channel(source, series, shape[-1], partial(rows.place, row))

    def place(channel: int, position: int | None) -> str:
        return f"{rows.place(row, position)}, channel {channel}"

    channels = []
    for number, channel in enumerate(series):
        fixed = _usable_channel(source, channel, shape[-1], partial(place, number))
        if fixed is None:
            return None
        channels.append(fixed)
    return np.stack(channels)


def _usable_channel(source: Source, values: Array, length: int, place: _PlaceInRow) -> Array | None:
    """Return a channel with `length` finite values, or None if its series is to be skipped.

    The options `missing` and `resample` say which fixes are allowed. Any other problem is an error.
    """
    options = source.options
    if options.resample:
        values = without_padding(values)
    elif len(values) and len(values) != length:
        raise _wrong_length(source, len(values), length, place)
    known = np.isfinite(values)
    if not len(values) or not known.all():
        if options.missing == "skip":
            return None
        if not known.any():
            raise source.error(
                "this series has no values. Use ",
                Option("missing", "skip"),
                " to leave it out.",
                place=place(None),
            )
        if options.missing is None:
            raise _missing_value(source, values, int(known.argmin()), length, place)
        filled = np.interp(np.arange(len(values)), np.flatnonzero(known), values[known])
        values = np.where(known, values, filled.astype(values.dtype))
    if len(values) != length:
        positions = np.linspace(0, len(values) - 1, length)
        resampled = np.interp(positions, np.arange(len(values)), values)
        values = resampled.astype(np.float32) if values.dtype == np.float32 else resampled
    return values


def _wrong_length(source: Source, length: int, expected: int, place: _PlaceInRow) -> InputError:
    is_single_value = min(length, expected) == 1
    is_stray_row = length <= _STRAY_ROW_LENGTH < expected // _STRAY_ROW_RATIO
    if is_single_value or is_stray_row:
        advice = "So few are hardly a series: correct it, or the name that it is filed under."
    else:
        advice = Message("Use ", Option("resample", expected), " to give all of them one length.")
    reference = "the length is" if source.options.length else "earlier series have"
    return source.error(
        f"this series has {length:,} values, but {reference} {expected:,}. ",
        advice,
        place=place(None),
    )


def _missing_value(
    source: Source, values: Array, position: int, length: int, place: _PlaceInRow
) -> InputError:
    problem = "infinite" if np.isinf(values[position]) else "missing"
    advice = Message(
        "Use ",
        Option("missing", "skip"),
        " to leave out such series, or ",
        Option("missing", "interpolate"),
        " to fill them in.",
    )
    if position == len(without_padding(values)):
        advice += Message(" If the series just ends here, use ", Option("resample", length), ".")
    return source.error(f"a value is {problem}. ", advice, place=place(position))
