"""Check a `Batch` of a recording that the caller made, and split a lazy one into chunks."""

from collections.abc import Iterator

import numpy as np

from ... import inputs, timestamps
from ...errors import InputError
from ..batch import BATCH_BYTES, Array, Batch
from ..source.options import checked_rate, checked_start
from .library_objects import is_instance, unmasked
from .sample_times import nanoseconds, sample_time


def checked_chunks(batch: Batch) -> Iterator[Batch]:
    """Yield the batch with its fields checked. A Dask array is computed one chunk at a time."""
    inputs.text(batch.recording, "the recording's name")
    start = checked_start(batch.start, "start")
    rate = checked_rate(batch.rate, "rate")
    offset = None if batch.offset is None else inputs.whole("offset", batch.offset, 0)
    times = _dates_of(batch)
    if times is not None and (rate or start is not None):
        raise InputError("a batch has times, or else start and rate, but not both. Drop one.")
    if start is not None and not rate:
        raise InputError("start needs rate too: the number of samples per second.")
    values = batch.values
    if not is_instance(values, "dask.array", "Array"):
        values = np.atleast_1d(unmasked(values))
    if values.ndim > 2:
        raise InputError(f"samples has shape {values.shape}. Pass (n,) or (channels, n).")

    count = values.shape[-1]
    if times is not None and len(times) == 1:
        times = times.repeat(count)
    # A batch with the wrong number of times stays whole, so that the error gives its real size.
    if isinstance(values, np.ndarray) or (times is not None and len(times) != count):
        step = max(count, 1)
    else:
        channels = max((1, *values.shape[:-1]))
        step = max(1, BATCH_BYTES // 8 // channels)
    for first in range(0, max(count, 1), step):
        chunk_start = None
        if start is not None and rate:
            chunk_start = sample_time(nanoseconds(start), first, rate)
        yield Batch(
            unmasked(values[..., first : first + step]),
            recording=batch.recording,
            times=times if times is None or step >= count else times[first : first + step],
            start=chunk_start,
            rate=rate,
            offset=offset if first == 0 else None,
        )


def _dates_of(batch: Batch) -> Array | None:
    """Return the batch's times as dates. Times that are plain numbers are ignored."""
    if batch.times is None or np.asarray(batch.times).dtype.kind in "iuf":
        return None
    return timestamps.parse_dates(batch.times, "times").view("datetime64[ns]")
