"""What has arrived since a cursor, searched a bounded step at a time."""

import abc
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.layout import HIT_DTYPE, SEARCH_COUNTERS, Array
from ..lsm.cursor import Cursor
from ..lsm.history import State
from ..search import fan_out
from ..search.conditions import Between
from ..search.fan_out import Answer, Question
from ..search.filters import Filter
from ..search.view import View
from ..storage.run import Run

_FIRST_STEP = 1 << 14  # rows or windows; a crowded step is searched in full, and thrown away


class Crowded(Exception):
    """A step of `size` rows or windows has too many within the threshold to hold."""

    def __init__(self, size: int) -> None:
        self.size = size


@dataclass(slots=True)
class Step:
    found: Array  # HIT_DTYPE records, in no order
    patterns: Array  # which pattern each one matches
    runs: list[Run]
    stats: dict[str, int]
    cursor: Cursor  # after it
    last: bool  # whether nothing more has arrived
    fill: float  # the share that it held of what it might


class Arrivals(abc.ABC):
    """The standing question of a watch. A subclass says what a step is, for its kind of index."""

    counters: tuple[str, ...] = ("runs_visited", *SEARCH_COUNTERS)

    def __init__(self, question: Question) -> None:
        if not len(question.queries):
            raise InputError("there are no patterns to watch for. Pass at least one.")
        self.question, self._step_size = question, _FIRST_STEP

    @abc.abstractmethod
    def now(self, state: State) -> Cursor:
        """A cursor after all that is stored."""

    @abc.abstractmethod
    def _step(self, state: State, cursor: Cursor, size: int, room: int) -> Step:
        """Judge the next `size` rows or windows. Raises Crowded past `room` for one pattern."""

    def step(self, state: State, cursor: Cursor, most_matches: int, seconds: float) -> Step:
        """Steps grow while matches are rare, so a backlog costs about one search of it.

        They stop growing where one would take over `seconds`.
        """
        room = max(1, most_matches // len(self.question.queries))
        while True:
            began = time.monotonic()
            try:
                step = self._step(state, cursor, self._step_size, room)
            except Crowded as crowded:
                self._step_size = max(1, crowded.size // 4)
            else:
                if not step.last and step.fill <= 0.5 and 2 * (time.monotonic() - began) < seconds:
                    self._step_size *= 2
                return step

    def _within(self, answer: Answer, size: int, room: int) -> tuple[Array, Array, float]:
        """The hits of a search for one more than `room`, the pattern of each, and `Step.fill`."""
        counts = np.diff(answer.ends, prepend=0)
        if counts.max() > room:
            raise Crowded(size)
        found, patterns = answer.found, np.repeat(np.arange(len(counts)), counts)
        if (least := self.question.correlation) is not None:
            passed = fan_out.correlations(found["distance"], self.question.uncorrelated(True))
            found, patterns = found[passed >= least], patterns[passed >= least]
        return found, patterns, counts.max() / room

    def joined(self, steps: Sequence[Step]) -> Answer:
        """As one search would have answered."""
        pieces, runs = [np.empty(0, HIT_DTYPE)], list[Run]()
        stats = Counter(dict.fromkeys(self.counters, 0))
        for step in steps:
            stats.update(step.stats)
            pieces.append(piece := step.found.copy())
            piece["run"] += len(runs)
            runs += step.runs
        found = np.concatenate(pieces)
        patterns = np.concatenate([np.empty(0, np.int64), *(step.patterns for step in steps)])
        ends = np.bincount(patterns, minlength=len(self.question.queries)).cumsum().tolist()
        order = np.lexsort((found["id"], found["distance"], patterns))
        return Answer(found[order], ends, runs, dict(stats))


class SeriesArrivals(Arrivals):
    """Rows go by sequence number, which merges keep, and which a replacement takes anew."""

    def __init__(self, view: View, question: Question, among: Any, label: Any) -> None:
        super().__init__(question)
        self._sets = Filter.checked(view, None, None, None, among, label).sets

    def now(self, state: State) -> Cursor:
        return Cursor.at(state.history, state.history.next_sequence)

    def _step(self, state: State, cursor: Cursor, size: int, room: int) -> Step:
        view, history = state
        first, end = cursor.sequence, min(cursor.sequence + size, history.next_sequence)
        last, sets = end == history.next_sequence, self._sets
        if not last:  # the kernel has only a lower bound
            sets = [*sets, Between("sequences", first, end - 1)]
        selection = Filter(sets, first_sequence=first).select(view)
        answer = fan_out.run(view, selection, replace(self.question, k=room + 1))
        found, patterns, fill = self._within(answer, end - first, room)
        runs = answer.runs if len(found) else []  # a watch that goes on waiting must pin no files
        return Step(found, patterns, runs, answer.stats, Cursor.at(history, end), last, fill)
