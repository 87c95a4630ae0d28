"""Searches the data that has arrived since a watch's cursor, in steps of bounded size."""

import abc
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..kernels.layout import HIT_DTYPE, SEARCH_COUNTERS, Array
from ..lsm.cursor import Cursor
from ..lsm.history import State
from ..search import fan_out
from ..search.conditions import Between
from ..search.fan_out import RawHits, Search
from ..search.filters import Filter
from ..search.view import View
from ..storage.run import Run

# The rows or windows in the first step. It is small because a step with too many matches is
# searched in full, and then discarded.
_FIRST_STEP = 1 << 14


class TooManyMatches(Exception):
    """A step of `size` rows or windows has more matches than a poll may hold."""

    def __init__(self, size: int) -> None:
        self.size = size


@dataclass(slots=True)
class Step:
    """The matches in one stretch of newly arrived rows or windows."""

    found: Array  # HIT_DTYPE records, in no order.
    patterns: Array  # For each record, the pattern that it matches.
    runs: list[Run]
    stats: dict[str, int]
    cursor: Cursor  # The cursor after this step.
    last: bool  # Whether nothing more has arrived.
    fill: float  # The matches of the busiest pattern, as a share of the most that are allowed.


class Arrivals(abc.ABC):
    """The standing search of a watch. Each kind of index has a subclass that defines a step."""

    counters: tuple[str, ...] = ("runs_visited", *SEARCH_COUNTERS)

    def __init__(self, search: Search) -> None:
        if not len(search.queries):
            raise InputError("there are no patterns to watch for. Pass at least one.")
        self.search = search
        self._step_size = _FIRST_STEP

    @abc.abstractmethod
    def now(self, state: State) -> Cursor:
        """Return a cursor that lies after everything that is stored."""

    @abc.abstractmethod
    def _step(self, state: State, cursor: Cursor, size: int, room: int) -> Step:
        """Search the next `size` rows or windows after the cursor.

        Raises TooManyMatches if any pattern has more than `room` matches.
        """

    def step(self, state: State, cursor: Cursor, most_matches: int, seconds: float) -> Step:
        """Search the next step, and adapt the size of the steps that follow.

        Steps double while matches are rare, so a backlog costs about as much as one search of it.
        They stop growing when the next one would take longer than `seconds`.
        """
        room = max(1, most_matches // len(self.search.queries))
        while True:
            began = time.monotonic()
            try:
                step = self._step(state, cursor, self._step_size, room)
            except TooManyMatches as error:
                self._step_size = max(1, error.size // 4)
                continue
            double_would_fit = step.fill <= 0.5 and 2 * (time.monotonic() - began) < seconds
            if double_would_fit and not step.last:
                self._step_size *= 2
            return step

    def _matches(self, raw: RawHits, size: int, room: int) -> tuple[Array, Array, float]:
        """Return the fields `found`, `patterns` and `fill` of a step of `size` rows or windows.

        `raw` must come from a search for `room + 1` hits per pattern, so that an excess shows.
        """
        counts = np.diff(raw.ends, prepend=0)
        if counts.max() > room:
            raise TooManyMatches(size)
        found = raw.found
        patterns = np.repeat(np.arange(len(counts)), counts)
        if self.search.options.correlation is not None:
            correlated = self.search.correlated(found["distance"])
            found = found[correlated]
            patterns = patterns[correlated]
        return found, patterns, counts.max() / room

    def joined(self, steps: Sequence[Step]) -> RawHits:
        """Combine steps into the result that one search of them all would have given."""
        parts = [np.empty(0, HIT_DTYPE)]
        runs: list[Run] = []
        stats = Counter(dict.fromkeys(self.counters, 0))
        for step in steps:
            stats.update(step.stats)
            part = step.found.copy()
            part["run"] += len(runs)
            parts.append(part)
            runs += step.runs
        found = np.concatenate(parts)
        patterns = np.concatenate([np.empty(0, np.int64), *(step.patterns for step in steps)])
        ends = np.bincount(patterns, minlength=len(self.search.queries)).cumsum().tolist()
        order = np.lexsort((found["id"], found["distance"], patterns))
        return RawHits(found[order], ends, runs, dict(stats))


class SeriesArrivals(Arrivals):
    """A step is a range of sequence numbers.

    A row keeps its sequence number in a merge. A replacement gets a new one, so it arrives again.
    """

    def __init__(self, view: View, search: Search) -> None:
        super().__init__(search)
        self._conditions = Filter.of(view, search.options).conditions

    def now(self, state: State) -> Cursor:
        return Cursor.at(state.history, state.history.next_sequence)

    def _step(self, state: State, cursor: Cursor, size: int, room: int) -> Step:
        view, history = state
        first = cursor.sequence
        end = min(first + size, history.next_sequence)
        last = end == history.next_sequence
        conditions = self._conditions
        if not last:  # The kernel tests only a lower bound on the sequence number.
            conditions = [*conditions, Between("sequences", first, end - 1)]
        selection = Filter(conditions, first_sequence=first).select(view)
        raw = fan_out.run(view, selection, replace(self.search, max_hits=room + 1))
        found, patterns, fill = self._matches(raw, end - first, room)
        runs = raw.runs if len(found) else []  # A watch that goes on waiting must hold no files.
        return Step(found, patterns, runs, raw.stats, Cursor.at(history, end), last, fill)
