"""A naive model of one recording, with an entry for every offset. It imports none of the package.

Times are nanoseconds since 1970.
"""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from tests import oracle

UNKNOWN = np.iinfo(np.int64).min  # NaT
SECOND = 10**9
NOON = int(np.datetime64("2024-03-01T12:00", "ns").astype(np.int64))


class Refused(Exception):
    pass


def dates(times):
    return np.asarray(times, np.int64).view("datetime64[ns]")[()]


def as_given(values):
    """(channels, n) samples in the shape that an index takes and gives."""
    return values if len(values) > 1 else values[0]


def keywords(start=None, rate=None, times=None):
    """A clock as an index takes it."""
    start, times = (None if given is None else dates(given) for given in (start, times))
    return {"start": start, "rate": rate, "times": times}


@dataclass(frozen=True, eq=False)
class Signal:
    sent: np.ndarray  # (channels, n), with what has expired since; NaN where nothing was sent
    times: np.ndarray
    stored: np.ndarray  # a NaN that was sent is stored, and a gap between chunks is not
    rate: float | None = None
    origin: tuple[int, int] = (0, 0)  # the offset and time at which the rate begins
    dated: bool = False
    expired: int = 0  # before this offset, what is sent again cannot be compared

    @classmethod
    def empty(cls, channels):
        return cls(np.empty((channels, 0)), np.empty(0, np.int64), np.empty(0, bool))

    @classmethod
    def read(cls, index, name):
        values, times = np.atleast_2d(index.get(name)), index.times(name).view(np.int64)
        return cls(values, times, np.ones(len(times), bool))

    @property
    def size(self):
        return len(self.times)

    @property
    def values(self):
        return np.where(self.stored, self.sent, np.nan)

    def same(self, other):
        values = np.array_equal(self.values, other.values, equal_nan=True)
        return values and np.array_equal(self.times, other.times)

    def time_of(self, offset):
        first, time = self.origin
        return time + round((offset - first) * SECOND / Fraction(str(self.rate)))

    def appended(self, values, start=None, rate=None, times=None):
        regular = start is not None or rate is not None
        if (regular and self.dated) or (times is not None and self.rate):
            raise Refused("another kind of clock")
        if regular and not self.rate:
            if not rate:
                raise Refused("no rate")
            return replace(self, rate=rate, origin=(self.size, start or 0)).appended(values)
        if rate not in (None, self.rate):
            raise Refused("another rate")
        at, (first, time) = self.size, self.origin
        if start is not None:
            at = first + round((start - time) * Fraction(str(self.rate)) / SECOND)
        if at < first:
            raise Refused("before the clock")
        known = self.values
        for offset in range(max(at, self.expired), min(self.size, at + values.shape[1])):
            if not np.array_equal(known[:, offset], values[:, offset - at], equal_nan=True):
                raise Refused("other samples")
        gap, new = max(0, at - self.size), values[:, max(0, self.size - at) :]
        offsets = range(self.size, self.size + gap + new.shape[1])
        added = np.full(len(offsets), UNKNOWN if times is None else times)
        return replace(
            self,
            sent=np.hstack([self.sent, np.full((len(new), gap), np.nan), new]),
            times=np.append(
                self.times, np.int64([*map(self.time_of, offsets)]) if self.rate else added
            ),
            stored=np.append(self.stored, np.arange(len(offsets)) >= gap),
            dated=self.dated or times is not None,
        )

    def without(self, gone):
        """A time that came with a sample goes with it, and one that a rate gives stays."""
        times = self.times if self.rate else np.where(gone, UNKNOWN, self.times)
        return replace(self, stored=self.stored & ~gone, times=times)

    def expire(self, before):
        old = (self.times != UNKNOWN) & (self.times < before)
        if not (old & self.stored).any():
            return self
        return replace(self.without(old), expired=np.flatnonzero(old)[-1] + 1)

    def windows(self, length, stride=1, channels=None, since=None, until=None, skip_flat=False):
        offsets, rows = oracle.windows(self.values[channels or slice(None)], length, stride)
        times, keep = self.times[offsets], np.ones(len(offsets), bool)
        if since is not None:
            keep &= (times != UNKNOWN) & (times >= since)
        if until is not None:
            keep &= (times != UNKNOWN) & (times < until)
        if skip_flat:
            keep &= ~oracle.has_flat_channel(rows)
        return offsets[keep], rows[keep]


def stored_samples(signals):
    return sum(int(signal.stored.sum()) for signal in signals.values())


def profiles(signals, query, normalize=True, dtw=0, **which):
    """For `oracle.assert_greedy`. The query is (channels, length)."""
    cut = {name: signal.windows(query.shape[1], **which) for name, signal in signals.items()}
    return {
        name: (offsets, oracle.distances(rows, query, normalize, dtw))
        for name, (offsets, rows) in cut.items()
    }


def assert_times(hits, signals):
    if hits.times is None:
        assert not any(signal.rate or signal.dated for signal in signals.values())
    else:
        places = zip(hits.recordings, hits.offsets, strict=True)
        assert hits.times.view(np.int64).tolist() == [signals[n].times[at] for n, at in places]
