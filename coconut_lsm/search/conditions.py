"""Conditions on one column of a run.

Where the run has a secondary index on the column, finding the rows that meet a condition takes time
in proportion to their number, and not to the size of the run.
"""

import weakref
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from ..kernels import spans
from ..kernels.layout import HIGHEST, LOWEST, OFFSET_BITS, OFFSET_MASK, Array, set_bits
from ..storage import texts
from ..storage.run import SCAN_ROWS, LiveRun, Run

# Scanning a run of up to this many rows is faster than building or searching a secondary index.
SCANNED_ROWS = 1024

# Bitmaps are cached, since the same labels and recordings recur in searches, and runs never change.
_bitmaps: weakref.WeakKeyDictionary[Run, dict[Hashable, Array]] = weakref.WeakKeyDictionary()
_BITMAPS_PER_RUN = 8


class Condition:
    """A test of one column. A subclass sets the attributes, and defines `matches`.

    Attributes:
        column: the name of the column in a run.
        spans: inclusive ranges that together hold every matching value. They are looked up in the
            run's secondary index, and `matches` then tests the rows that are found.
        cache_key: if it is set, it identifies the condition, and its bitmaps are cached.
    """

    column: str
    spans: Sequence[tuple[int, int]]
    cache_key: Hashable = None

    def matches(self, values: Array) -> Array:
        """Tell which of these values of the column meet the condition."""
        raise NotImplementedError

    def _has_secondary_index(self, run: Run) -> bool:
        return run.rows > SCANNED_ROWS and run.has_secondary_index(self.column)

    def most_rows(self, run: Run) -> int:
        """Return a cheap upper bound on the number of matching rows."""
        if self.column not in run.columns:
            return 0
        if not self._has_secondary_index(run):
            return run.rows
        index = run.secondary_index(self.column)
        return sum([end - begin for span in self.spans for begin, end in index.places(*span)])

    def rows(self, live: LiveRun) -> Iterator[Array]:
        """Yield the matching rows in chunks, in no order. They may include dead rows."""
        run = live.run
        if self.column not in run.columns:
            return
        if self._has_secondary_index(run):
            for span in self.spans:
                for rows in run.rows_between(self.column, *span):
                    yield self.keep_matching(run, rows)
        else:
            for start, values in run.scan(self.column):
                yield start + np.flatnonzero(self.matches(values))

    def keep_matching(self, run: Run, rows: Array) -> Array:
        """Return those of the given rows that match."""
        return np.asarray(rows[self.matches(run.take(self.column, rows))])

    def bits(self, live: LiveRun) -> Array:
        """Return a bitmap of the matching rows. It may be shared, so it must not be changed."""
        cached = _bitmaps.setdefault(live.run, {}) if self.cache_key else {}
        bits = cached.get(self.cache_key)
        if bits is None:
            bits = live.empty_bitmap()
            for rows in self.rows(live):
                set_bits(bits, rows)
            if len(cached) >= _BITMAPS_PER_RUN:
                cached.clear()
            cached[self.cache_key] = bits
        return bits


class Between(Condition):
    """Matches `low`, `low + step`, `low + 2 * step` and so on, up to and including `high`."""

    def __init__(self, column: str, low: int, high: int, step: int = 1) -> None:
        self.column = column
        self.low = low
        self.high = high
        self._step = step
        self.spans = [(low, high)] if low <= high else []

    def matches(self, values: Array) -> Array:
        inside = (values >= self.low) & (values <= self.high)
        if self._step > 1:
            # The difference is unsigned, since it may not fit in an int64.
            above = values.view(np.uint64) - np.uint64(self.low % 2**64)
            inside &= above % np.uint64(self._step) == 0
        return np.asarray(inside)

    def rows(self, live: LiveRun) -> Iterator[Array]:
        least, greatest = live.run.ranges.get(self.column, (HIGHEST, LOWEST))
        return super().rows(live) if self.low <= greatest and least <= self.high else iter(())


class Ids(Condition):
    """Matches a list of ids, which must be distinct."""

    column = "ids"

    def __init__(self, ids: Array) -> None:
        self._ids = ids

    def matches(self, values: Array) -> Array:
        return np.isin(values, self._ids)

    def most_rows(self, run: Run) -> int:
        return len(self._ids)

    def rows(self, live: LiveRun) -> Iterator[Array]:
        yield live.find(self._ids)[1]


class Labels(Condition):
    """Matches any of some labels, by comparing their two-word hashes with those of the rows."""

    column = "labels"

    def __init__(self, labels: list[bytes]) -> None:
        hashes = texts.hashes(list(set(labels)))
        self._first_words, self._second_words = hashes[np.argsort(hashes[:, 0])].T
        self.spans = [(word, word) for word in self._first_words.tolist()]
        self.cache_key = frozenset(labels)

    def matches(self, values: Array) -> Array:
        if not self.spans:
            return np.zeros(len(values), bool)
        first, second = values[:, texts.HASH].T
        # Leaving out the last word keeps every position within the array.
        nearest = self._first_words[:-1].searchsorted(first)
        found = (self._first_words[nearest] == first) & (self._second_words[nearest] == second)
        return np.asarray(found)


class OfRecordings(Condition):
    """Matches the windows of some recordings. Their runs have no secondary indexes."""

    column = "ids"

    def __init__(self, numbers: set[int]) -> None:
        self._numbers = sorted(numbers)
        self.cache_key = frozenset(numbers)

    def matches(self, values: Array) -> Array:
        return np.isin(values >> OFFSET_BITS, self._numbers)


class InSpans(Condition):
    """Matches the windows that start in some spans of ids. Each span lies within one recording."""

    column = "ids"

    def __init__(self, starts: Array) -> None:
        self._starts = starts
        offsets = starts & OFFSET_MASK
        self._first_offset = offsets[:, 0].min()
        self._end_offset = offsets[:, 1].max()

    def matches(self, values: Array) -> Array:
        # Cheap bounds on the id and the offset rule out most rows before the binary search.
        offsets = values & OFFSET_MASK
        inside = (values >= self._starts[0, 0]) & (values < self._starts[-1, 1])
        inside &= (offsets >= self._first_offset) & (offsets < self._end_offset)
        inside[inside] = spans.contain(self._starts, values[inside])
        return np.asarray(inside)


def live_rows(live: LiveRun, conditions: Sequence[Condition]) -> Iterator[Array]:
    """Yield the live rows that meet every condition. The most selective one finds the rows."""
    if len(conditions) > 1:
        conditions = sorted(conditions, key=lambda condition: condition.most_rows(live.run))
    for rows in conditions[0].rows(live):
        if live.dead is not None:
            rows = rows[live.alive(rows)]
        for condition in conditions[1:]:
            rows = condition.keep_matching(live.run, rows)
        yield rows


def walk(
    runs: Sequence[LiveRun], column: str, width: int, falling: bool = False
) -> Iterator[Array]:
    """Yield the live values of a column in sorted chunks. No value may occur twice.

    Each chunk holds the values in one range, and at most SCAN_ROWS of them. The first range has the
    given `width`. The width doubles where values are sparse, and halves where they are dense.
    """
    runs = [live for live in runs if live.rows]
    low = min((live.run.ranges[column][0] for live in runs), default=0)
    high = max((live.run.ranges[column][1] for live in runs), default=-1)
    while low <= high:
        width = min(width, high - low + 1)
        first = high - width + 1 if falling else low
        values = _sorted_values(runs, Between(column, first, first + width - 1))
        if values is None:
            width //= 2
            continue
        if falling:
            yield values[::-1]
            high -= width
        else:
            yield values
            low += width
        if 2 * len(values) <= SCAN_ROWS:
            width *= 2


def _sorted_values(runs: Sequence[LiveRun], condition: Condition) -> Array | None:
    """Return the live values that meet a condition, or None if there are more than SCAN_ROWS."""
    chunks = [np.empty(0, np.int64)]
    count = 0
    for live in runs:
        for rows in live_rows(live, [condition]):
            count += len(rows)
            if count > SCAN_ROWS:
                return None
            chunks.append(live.run.take(condition.column, rows))
    return np.sort(np.concatenate(chunks))
