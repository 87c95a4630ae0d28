"""Sort the chunks of one load by time, for each recording, whichever sources they came from."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...kernels.layout import LOWEST
from ..batch import Batch
from .gaps import MAX_GAP
from .sample_times import name_at, nanoseconds, sample_time
from .spool import TimeSortedSpool
from .stations import Component

# A chunk's origin is the position of its file or object among the sources, or one of these:
CALLER_BATCHES = -1  # any `Batch` that the caller made
JOINED_STATIONS = -2  # components that were joined over several sources


@dataclass(frozen=True)
class _LastChunk:
    """What is remembered about the chunk that a recording received last."""

    origin: int
    key: int  # the time that it is sorted by, in nanoseconds
    greatest_key: int  # the greatest key of all the recording's chunks so far
    rate: float | None
    end: np.datetime64 | None  # when the next sample is due


class TimeOrder:
    """Passes chunks straight through until one has a time, and holds all later ones to sort them.

    The held chunks wait in `spool`, so they do not take up memory.
    """

    def __init__(self, spool: TimeSortedSpool) -> None:
        self._spool = spool
        self._last_chunks: dict[str, _LastChunk] = {}

    @property
    def holds_chunks(self) -> bool:
        return bool(self._spool.names)

    def add(self, origin: int, batch: Batch) -> list[Batch]:
        """Return the batch if it can be stored at once, or else hold it and return nothing."""
        has_times = batch.start is not None or batch.times is not None
        if not has_times and not self._spool.names:
            return [batch]
        name = batch.recording or ""
        last = self._last_chunks.get(name)
        previous = last if last and last.origin == origin else None
        if previous and not has_times and _follows_on(batch, previous):
            batch = replace(batch, start=previous.end, rate=previous.rate)
        greatest_key = last.greatest_key if last else LOWEST
        key = _sort_key(batch, previous, greatest_key)
        self._last_chunks[name] = _LastChunk(
            origin, key, max(key, greatest_key), batch.rate, _end_time(batch)
        )
        self._spool.add(name, key, (origin, batch))
        return []

    def held_chunks(self) -> Iterator[Batch]:
        """Yield the held chunks, one recording after another, each in time order.

        A long gap inside one miniSEED file starts another recording, as it does in `read`.
        """
        for name in self._spool.names:
            current_name = name
            previous_origin = None
            end = LOWEST
            for origin, batch in self._spool.ordered([name]):
                if isinstance(batch, Component):
                    assert batch.rate and batch.start is not None
                    gap = round((nanoseconds(batch.start) - end) * batch.rate / 1e9)
                    if origin == previous_origin and gap > MAX_GAP:
                        current_name = name_at(name, batch.start)
                    previous_origin = origin
                    end = max(end, nanoseconds(_end_time(batch)))
                yield replace(Batch(**vars(batch)), recording=current_name)


def _follows_on(batch: Batch, previous: _LastChunk) -> bool:
    """Return whether a chunk that has no times starts where the previous one ended."""
    return previous.end is not None and batch.offset is None and batch.rate in (None, previous.rate)


def _sort_key(batch: Batch, previous: _LastChunk | None, greatest_key: int) -> int:
    """Return the time to sort a chunk by. Chunks with equal keys stay in order of arrival.

    `previous` is the recording's last chunk, if it came from the same origin.
    """
    if batch.start is not None:
        start = nanoseconds(batch.start)
        if previous and previous.origin >= 0 and not isinstance(batch, Component):
            # An exported recording keeps the file's order, even where its time steps back.
            return max(start, previous.key)
        return start
    if previous:
        return previous.key
    if batch.times is not None and len(batch.times):
        return nanoseconds(batch.times[0])
    return greatest_key


def _end_time(batch: Batch) -> np.datetime64 | None:
    if batch.start is None or not batch.rate:
        return None
    return sample_time(nanoseconds(batch.start), batch.values.shape[-1], batch.rate)
