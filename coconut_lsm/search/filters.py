"""Turns the filters of a search into the runs to visit, and the rows of each that may be hits."""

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
from .options import SearchOptions
from .view import Selection, View

# If few rows of a run pass, the kernel gets a list of them, and skips the envelopes. The limit is a
# quarter of a small run, LISTED_ROWS of a medium one, and _LISTED_SHARE of a very large one.
LISTED_ROWS = 2048
_LISTED_SHARE = 1 / 512
_ALL_BITS = 255


def select(view: View, options: SearchOptions) -> Selection:
    """Select the live rows that pass the filters among the options."""
    if not options.has_filters():
        return view.unfiltered
    return Filter.of(view, options).select(view)


@dataclass(slots=True)
class Filter:
    """The tests that a row must pass.

    The kernel tests the inclusive bounds on the time and the sequence number by itself. The
    `conditions` are evaluated here, and reach the kernel as a bitmap or as a list of rows.
    """

    conditions: list[Condition] = field(default_factory=list)
    first_time: int = LOWEST
    last_time: int = HIGHEST
    first_sequence: int = LOWEST

    @classmethod
    def of(cls, view: View, options: SearchOptions) -> "Filter":
        """Make the filter for an index of series. Raises InputError for a bad time."""
        conditions: list[Condition] = []
        if options.among is not None:
            conditions.append(_among(options.among))
        if options.label is not None:
            conditions.append(Labels(options.label))
        start, end = time_bounds(options.since, options.until, view.time_kind, not view.rows)
        first_sequence = LOWEST if options.last is None else _oldest_of_last(view, options.last)
        return cls(conditions, start, end - 1, first_sequence)

    def select(self, view: View) -> Selection:
        """Return the runs that may hold a passing row, and each one as the kernel takes it."""
        runs = []
        sources = []
        for live, bounds, conditions in self._runs_within_bounds(view):
            source = self._for_kernel(live, bounds, conditions)
            if source is not None:
                runs.append(live.run)
                sources.append(source)
        return runs, tuple(sources)

    def ids(self, view: View) -> Array:
        """List the ids of the live rows that pass, in ascending order."""
        chunks: list[Array] = []
        for live, _, conditions in self._runs_within_bounds(view):
            if conditions:
                chunks += (live.run.take("ids", rows) for rows in live_rows(live, conditions))
            else:
                chunks += live.scan("ids")
        return _ascending(chunks)

    def _runs_within_bounds(
        self, view: View
    ) -> Iterator[tuple[LiveRun, "Filter", list[Condition]]]:
        """Yield each run whose times and sequence numbers overlap the bounds.

        Each item is (run, bounds, conditions). `bounds` keeps only the bounds that exclude some of
        the run's rows. `conditions` has this filter's conditions, plus one per bound that was kept.
        """
        if self.first_time > self.last_time:
            return
        for live in view.runs:
            ranges = live.run.ranges
            earliest, latest = ranges.get("times", (LOWEST, HIGHEST))
            oldest, newest = ranges.get("sequences", (LOWEST, HIGHEST))
            if not live.rows or newest < self.first_sequence:
                continue
            if latest < self.first_time or earliest > self.last_time:
                continue
            bounds = Filter()
            conditions = list(self.conditions)
            if self.first_time > earliest or self.last_time < latest:
                bounds.first_time, bounds.last_time = self.first_time, self.last_time
                conditions.append(Between("times", self.first_time, self.last_time))
            if self.first_sequence > oldest:
                bounds.first_sequence = self.first_sequence
                conditions.append(Between("sequences", self.first_sequence, HIGHEST))
            yield live, bounds, conditions

    def _for_kernel(
        self, live: LiveRun, bounds: "Filter", conditions: list[Condition]
    ) -> SearchSource | None:
        """Describe the passing rows of one run to the kernel, or return None if there are none."""
        run = live.run
        most_passing = min([condition.most_rows(run) for condition in conditions], default=HIGHEST)
        if not most_passing:
            return None
        if most_passing <= max(min(LISTED_ROWS, run.rows // 4), run.rows * _LISTED_SHARE):
            listed = _ascending(list(live_rows(live, conditions)))
            return SearchSource(run.for_kernel, listed=listed) if len(listed) else None
        excluded = live.dead
        for condition in self.conditions:
            failed = ~condition.bits(live)
            excluded = failed if excluded is None else excluded | failed
        if self.conditions and excluded is not None and excluded.min() == _ALL_BITS:
            return None
        return SearchSource(
            run.for_kernel, excluded, bounds.first_time, bounds.last_time, bounds.first_sequence
        )


def time_bounds(since: Any, until: Any, kind: TimeKind, empty: bool) -> tuple[int, int]:
    """Convert the caller's `since` and `until` to a half-open range of stored times.

    `kind` is the kind of times that the index keeps, and `empty` says whether it has no rows.
    """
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


def _ascending(chunks: list[Array]) -> Array:
    values = np.concatenate([np.empty(0, np.int64), *chunks])
    values.sort()
    return values


def _among(ids: Array | range) -> Condition:
    if not isinstance(ids, range):
        return Ids(np.unique(ids))
    if not ids:
        return Between("ids", 0, -1)
    step = ids.step if ids[0] < ids[-1] else 1  # The step of a single id may not fit in 64 bits.
    return Between("ids", ids[0], ids[-1], step)


def _oldest_of_last(view: View, count: int) -> int:
    """Return the least sequence number that passes the filter `last=count`."""
    cached: tuple[int, int] | None = view.cache.get("last")
    if cached and cached[0] == count:
        return cached[1]
    oldest = HIGHEST if count == 0 else LOWEST
    remaining = count
    for live in reversed(view.runs):
        if 0 < remaining <= live.rows:
            oldest = _nth_newest(live, remaining)
        remaining -= live.rows
    view.cache["last"] = count, oldest
    return oldest


def _nth_newest(live: LiveRun, rank: int) -> int:
    """Return the sequence number of a live row of a run. The newest row has rank 1."""
    low, high = live.run.ranges["sequences"]
    if high - low + 1 == live.rows:  # No sequence number is missing.
        return high - rank + 1
    for sequences in walk([live], "sequences", 2 * rank, falling=True):
        if rank <= len(sequences):
            break
        rank -= len(sequences)
    return int(sequences[rank - 1])
