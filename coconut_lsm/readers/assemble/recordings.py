"""Build batches of recordings: apply the caller's rate and start, and deal with missing values."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...messages import Option
from ..batch import Batch
from ..source.source import Source
from .decoded import SignalChunk
from .gaps import interpolate_gaps
from .sample_times import nanoseconds, sample_time


def recording_batches(source: Source, chunks: Iterable[SignalChunk]) -> Iterator[Batch]:
    """Yield a batch for each chunk that has samples. Its recording is the chunk's name."""
    if source.options.has_rate_or_start:
        chunks = _with_given_times(source, chunks)
    batches = (_as_batch(source, chunk) for chunk in chunks if chunk.values.size)
    return interpolate_gaps(batches) if source.options.missing == "interpolate" else batches


def _with_given_times(source: Source, chunks: Iterable[SignalChunk]) -> Iterator[SignalChunk]:
    """Apply the options `rate` and `start`. Every recording of the file begins at `start`."""
    options = source.options
    next_offsets: dict[str, int] = {}
    for chunk in chunks:
        _refuse_own_times(source, chunk)
        rate = chunk.rate or options.rate
        if not rate:
            raise source.error(
                Option("start"),
                " needs ",
                Option("rate"),
                " too: the number of samples per second.",
            )
        offset = next_offsets.get(chunk.name, 0) if chunk.offset is None else chunk.offset
        next_offsets[chunk.name] = offset + chunk.values.shape[-1]
        if options.start is not None:
            chunk = replace(chunk, start=sample_time(nanoseconds(options.start), offset, rate))
        yield replace(chunk, rate=rate)


def _refuse_own_times(source: Source, chunk: SignalChunk) -> None:
    """Refuse a rate or a start from the caller that would override what the file says."""
    if chunk.times is not None:
        raise own_dates_error(source, Option("time_column", "none"))
    if chunk.rate and source.options.rate:
        raise source.error(
            f"it has a rate of its own, {chunk.rate:g} Hz. Leave out ", Option("rate"), "."
        )
    if chunk.start is not None:
        raise source.error(
            f"it has a start of its own, {chunk.start}. Leave out ", Option("start"), "."
        )


def own_dates_error(source: Source, how_to_drop_dates: str | Option) -> InputError:
    """Make the error for a rate or a start that was given for samples that have dates."""
    return source.error(
        "it has dates of its own. Leave out ",
        Option("rate"),
        " and ",
        Option("start"),
        ", or set its dates aside with ",
        how_to_drop_dates,
        ".",
    )


def _as_batch(source: Source, chunk: SignalChunk) -> Batch:
    """Convert a chunk. Infinite values become gaps, if the option `missing` allows it."""
    values = chunk.values
    infinite = np.isinf(values)
    if infinite.any():
        if source.options.missing is None:
            position = int(np.atleast_2d(infinite).any(axis=0).argmax())
            raise source.error(
                "a value is infinite. Use ",
                Option("missing", "skip"),
                " to make it a gap.",
                place=chunk.place(position),
            )
        values = np.where(infinite, np.nan, values)
    return Batch(
        values,
        recording=chunk.name,
        times=chunk.times,
        start=chunk.start,
        rate=chunk.rate,
        offset=chunk.offset,
    )
