"""Conditions on one column, and the rows that meet them, at a cost that follows their number."""

import weakref
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from ..kernels import spans
from ..kernels.layout import HIGHEST, LOWEST, OFFSET_BITS, OFFSET_MASK, Array, set_bits
from ..storage import texts
from ..storage.run import SCAN_ROWS, LiveRun, Run

SCANNED_ROWS = 1024  # a run this small is scanned sooner than its order is made or searched

# The same labels and recordings tend to be asked for again, and a run never changes.
_remembered: weakref.WeakKeyDictionary[Run, dict[Hashable, Array]] = weakref.WeakKeyDictionary()
_REMEMBERED_EACH = 8


class Condition:
    """`matches` is the test. Every match lies in one of `spans`, which a run's order can find."""

    column: str
    spans: Sequence[tuple[int, int]]  # inclusive
    key: Hashable = None  # if set, names the condition, so that its bits can be remembered

    def matches(self, values: Array) -> Array:
        raise NotImplementedError

    def _has_secondary_index(self, run: Run) -> bool:
        return run.rows > SCANNED_ROWS and run.has_secondary_index(self.column)

    def most_rows(self, run: Run) -> int:
        """A quick upper bound on the rows that match."""
        if self.column not in run.columns:
            return 0
        if not self._has_secondary_index(run):
            return run.rows
        order = run.secondary_index(self.column)
        return sum([end - begin for span in self.spans for begin, end in order.places(*span)])

    def rows(self, live: LiveRun) -> Iterator[Array]:
        """The rows that match, in pieces and in no order. Dead ones may be among them."""
        run = live.run
        if self.column not in run.columns:
            return
        if self._has_secondary_index(run):
            for span in self.spans:
                for rows in run.rows_between(self.column, *span):
                    yield self.among(run, rows)
        else:
            for start, piece in run.scan(self.column):
                yield start + np.flatnonzero(self.matches(piece))

    def among(self, run: Run, rows: Array) -> Array:
        return np.asarray(rows[self.matches(run.take(self.column, rows))])

    def bits(self, live: LiveRun) -> Array:
        """A bit for each row that matches."""
        known = _remembered.setdefault(live.run, {}) if self.key else {}
        if (bits := known.get(self.key)) is None:
            bits = live.empty_bitmap()
            for rows in self.rows(live):
                set_bits(bits, rows)
            if len(known) >= _REMEMBERED_EACH:
                known.clear()
            known[self.key] = bits
        return bits


class Between(Condition):
    """From `low` to `high`, and with `step`, a multiple of it above `low`."""

    def __init__(self, column: str, low: int, high: int, step: int = 1) -> None:
        self.column, self.low, self.high, self._step = column, low, high, step
        self.spans = [(low, high)] if low <= high else []

    def matches(self, values: Array) -> Array:
        inside = (values >= self.low) & (values <= self.high)
        if self._step > 1:
            above = values.view(np.uint64) - np.uint64(self.low % 2**64)  # it may not fit int64
            inside &= above % np.uint64(self._step) == 0
        return np.asarray(inside)

    def rows(self, live: LiveRun) -> Iterator[Array]:
        least, greatest = live.run.ranges.get(self.column, (HIGHEST, LOWEST))
        return super().rows(live) if self.low <= greatest and least <= self.high else iter(())


class Ids(Condition):
    """None of the ids is repeated."""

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
    column = "labels"

    def __init__(self, labels: list[bytes]) -> None:
        hashes = texts.hashes(list(set(labels)))
        self._first, self._second = hashes[np.argsort(hashes[:, 0])].T
        self.spans = [(word, word) for word in self._first.tolist()]
        self.key = frozenset(labels)

    def matches(self, values: Array) -> Array:
        if not self.spans:
            return np.zeros(len(values), bool)
        nearest = self._first[:-1].searchsorted(values[:, 1])
        found = (self._first[nearest] == values[:, 1]) & (self._second[nearest] == values[:, 2])
        return np.asarray(found)


class OfRecordings(Condition):
    """Runs of windows have no orders, so they are scanned."""

    column = "ids"

    def __init__(self, numbers: set[int]) -> None:
        self._numbers, self.key = sorted(numbers), frozenset(numbers)

    def matches(self, values: Array) -> Array:
        return np.isin(values >> OFFSET_BITS, self._numbers)


class InSpans(Condition):
    """Windows that begin in some spans of ids, none of which leaves its recording."""

    column = "ids"

    def __init__(self, starts: Array) -> None:
        self._starts, offsets = starts, starts & OFFSET_MASK
        self._least, self._end = offsets[:, 0].min(), offsets[:, 1].max()

    def matches(self, values: Array) -> Array:
        offsets = values & OFFSET_MASK
        inside = (values >= self._starts[0, 0]) & (values < self._starts[-1, 1])
        inside &= (offsets >= self._least) & (offsets < self._end)  # most end here, unsearched
        inside[inside] = spans.contain(self._starts, values[inside])
        return np.asarray(inside)


def live_rows(live: LiveRun, conditions: Sequence[Condition]) -> Iterator[Array]:
    """The live rows that meet every condition, found through the one that fewest can meet."""
    if len(conditions) > 1:
        conditions = sorted(conditions, key=lambda condition: condition.most_rows(live.run))
    for rows in conditions[0].rows(live):
        rows = rows if live.dead is None else rows[live.alive(rows)]
        for condition in conditions[1:]:
            rows = condition.among(live.run, rows)
        yield rows


def walk(
    runs: Sequence[LiveRun], column: str, width: int, falling: bool = False
) -> Iterator[Array]:
    """The live values of a column that has no repeats, in order, a bounded piece at a time.

    `width` is the span of values to take first. It then doubles, or halves where rows are dense.
    """
    runs = [live for live in runs if live.rows]
    low = min((live.run.ranges[column][0] for live in runs), default=0)
    high = max((live.run.ranges[column][1] for live in runs), default=-1)
    while low <= high:
        width = min(width, high - low + 1)
        span = (high - width + 1, high) if falling else (low, low + width - 1)
        pieces, count = [np.empty(0, np.int64)], 0
        between = [Between(column, *span)]
        for values in (x.run.take(column, rows) for x in runs for rows in live_rows(x, between)):
            pieces.append(values)
            if (count := count + len(values)) > SCAN_ROWS:
                width //= 2
                break
        else:
            yield np.sort(np.concatenate(pieces))[:: -1 if falling else 1]
            low, high = (low, span[0] - 1) if falling else (span[1] + 1, high)
            width *= 2 if 2 * count <= SCAN_ROWS else 1
