"""Filters, turned into the runs to search and the rows of each that may be returned."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import inputs, timestamps
from ..errors import InputError
from ..kernels.layout import HIGHEST, LOWEST, Array
from ..kernels.requests import SearchSource
from ..messages import per_interface
from ..storage.run import LiveRun
from ..timestamps import TimeKind
from .conditions import Between, Condition, Ids, Labels, live_rows, walk
from .view import Selection, View

# The kernel is given a list of rows, and bounds no envelopes, if they are at most this many, or at
# most this share of a large run.
LISTED_ROWS, _LISTED_SHARE = 2048, 1 / 512


@dataclass(slots=True)
class Filter:
    """The kernel tests the inclusive bounds by itself. The `sets` become bits or a list."""

    sets: list[Condition] = field(default_factory=list)
    first_time: int = LOWEST
    last_time: int = HIGHEST
    first_sequence: int = LOWEST

    @classmethod
    def checked(
        cls, view: View, since: Any, until: Any, last: Any, among: Any, label: Any
    ) -> "Filter":
        start, end = time_bounds(since, until, view.clock, not view.rows)
        oldest = LOWEST if last is None else _oldest_of_last(view, inputs.whole("last", last, 0))
        sets = [] if among is None else [_among(among)]
        if label is not None:
            sets.append(Labels([inputs.text(item, "label") for item in inputs.listed(label)]))
        return cls(sets, start, end - 1, oldest)

    def _runs(self, view: View) -> Iterator[tuple[LiveRun, "Filter", list[Condition]]]:
        """Each run that the bounds reach, with only the bounds that cut it, and all its tests."""
        for live in view.runs if self.first_time <= self.last_time else ():
            ranges = live.run.ranges
            earliest, latest = ranges.get("times", (LOWEST, HIGHEST))
            oldest, newest = ranges.get("sequences", (LOWEST, HIGHEST))
            if not live.rows or newest < self.first_sequence:
                continue
            if latest < self.first_time or earliest > self.last_time:
                continue
            cutting, conditions = Filter(), list(self.sets)
            if self.first_time > earliest or self.last_time < latest:
                cutting.first_time, cutting.last_time = self.first_time, self.last_time
                conditions.append(Between("times", self.first_time, self.last_time))
            if self.first_sequence > oldest:
                cutting.first_sequence = self.first_sequence
                conditions.append(Between("sequences", self.first_sequence, HIGHEST))
            yield live, cutting, conditions

    def select(self, view: View) -> Selection:
        runs, sources = [], []
        for live, bounds, conditions in self._runs(view):
            run, excluded = live.run, live.dead
            few = max(min(LISTED_ROWS, run.rows // 4), run.rows * _LISTED_SHARE)
            fewest = min([condition.most_rows(run) for condition in conditions], default=HIGHEST)
            if not fewest:
                continue
            if fewest <= few:
                if not len(listed := _ascending(list(live_rows(live, conditions)))):
                    continue
                source = SearchSource(run.for_kernel, listed=listed)
            else:
                for condition in self.sets:
                    failed = ~condition.bits(live)
                    excluded = failed if excluded is None else excluded | failed
                if self.sets and excluded is not None and excluded.min() == 255:
                    continue
                times = bounds.first_time, bounds.last_time
                source = SearchSource(run.for_kernel, excluded, *times, bounds.first_sequence)
            runs.append(run)
            sources.append(source)
        return runs, tuple(sources)

    def ids(self, view: View) -> Array:
        pieces: list[Array] = []
        for live, _, conditions in self._runs(view):
            if conditions:
                pieces += (live.run.take("ids", rows) for rows in live_rows(live, conditions))
            else:
                pieces += live.scan("ids")
        return _ascending(pieces)


def time_bounds(since: Any, until: Any, kind: TimeKind, empty: bool) -> tuple[int, int]:
    start = LOWEST if since is None else timestamps.parse_bound(since, "since", kind, empty)
    end = HIGHEST + 1 if until is None else timestamps.parse_bound(until, "until", kind, empty)
    if start > end:
        first, last = inputs.shown(since), inputs.shown(until)
        raise InputError(
            per_interface(
                python=f"since ({first}) is after until ({last}). Swap them.",
                command_line=f"--since {since} is after --until {until}. Swap them.",
            )
        )
    return start, end


def select(view: View, since: Any, until: Any, last: Any, among: Any, label: Any) -> Selection:
    if since is None and until is None and last is None and among is None and label is None:
        return view.unfiltered
    return Filter.checked(view, since, until, last, among, label).select(view)


def _ascending(pieces: list[Array]) -> Array:
    values = np.concatenate([np.empty(0, np.int64), *pieces])
    values.sort()
    return values


def _among(among: Any) -> Condition:
    if not isinstance(among, range):
        return Ids(np.unique(inputs.integers(among, "among")))
    if not (ids := inputs.rising(among)):
        return Between("ids", 0, -1)
    return Between("ids", ids[0], ids[-1], ids.step if ids[0] < ids[-1] else 1)


def _oldest_of_last(view: View, count: int) -> int:
    """The sequence number of the oldest of the `count` newest live rows."""
    known: tuple[int, int] | None = view.cache.get("last")
    if known and known[0] == count:
        return known[1]
    oldest, left = HIGHEST if count == 0 else LOWEST, count
    for live in reversed(view.runs):
        if 0 < left <= live.rows:
            oldest = _nth_newest(live, left)
        left -= live.rows
    view.cache["last"] = count, oldest
    return oldest


def _nth_newest(live: LiveRun, rank: int) -> int:
    low, high = live.run.ranges["sequences"]
    if high - low + 1 == live.rows:
        return high - rank + 1
    for sequences in walk([live], "sequences", 2 * rank, falling=True):
        if rank <= len(sequences):
            break
        rank -= len(sequences)
    return int(sequences[rank - 1])
