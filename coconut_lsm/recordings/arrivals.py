"""The windows of recordings that have arrived, and that a watch can judge.

A recording's horizon is the first start at which a window may yet be completed. A window can be
judged once that lies more than `exclusion` beyond it.
"""

from collections import Counter
from dataclasses import replace
from typing import cast

import numpy as np

from .. import inputs
from ..handles.arrivals import Arrivals, Step
from ..kernels import spans
from ..kernels.layout import HIGHEST, OFFSET_BITS, OFFSET_MASK, Array
from ..lsm.cursor import NO_FRONTIERS, Cursor
from ..lsm.history import State
from ..search.fan_out import Search
from ..storage.run import SCAN_ROWS, LiveRun
from . import extents, matching
from .extents import move_back
from .peaks import peaks
from .view import RecordingView


class WindowArrivals(Arrivals):
    """Every array here has one id for each recording, in ascending order."""

    counters = (*Arrivals.counters, "samples_scanned")

    def __init__(self, search: Search) -> None:
        # The scans must return every window, since `peaks` applies the exclusion afterwards.
        super().__init__(replace(search, exclusion=0))
        self._length = search.shape.length
        self._exclusion = search.exclusion
        self._names = search.options.recordings
        for name in self._names or ():
            inputs.text(name, "each of among")
        # The ends and horizons when last seen, so that no sample is searched for gaps twice.
        self._seen = NO_FRONTIERS, NO_FRONTIERS

    def now(self, state: State) -> Cursor:
        ends = _ends(cast(RecordingView, state.view))
        return Cursor.at(
            state.history, state.history.next_sequence, move_back(ends, self._length - 1)
        )

    def _step(self, state: State, cursor: Cursor, size: int, room: int) -> Step:
        view, exclusion = cast(RecordingView, state.view), self._exclusion
        ends = _ends(view)
        firsts, watched = _aligned(cursor.frontiers, ends), self._watched(view, ends)
        ready = move_back(ends, self._length - 1)
        ready[watched] = move_back(self._horizons(view, ends[watched]), exclusion)
        waiting = np.maximum(0, ready - firsts)
        wanted = waiting * watched
        taken = np.clip(min(size, wanted.sum()) - (np.cumsum(wanted) - wanted), 0, wanted)
        frontiers = firsts + np.where(watched, taken, waiting)

        judged = spans.of_counts(firsts, taken)[taken > 0]
        room += 8 * exclusion  # the windows beside a step are held too
        around = np.stack([move_back(judged[:, 0], exclusion), judged[:, 1]], axis=1)
        near, stats, fills = replace(view, runs=_holding(view, around)), Counter[str](), []

        def scan(search: Search, starts: Array) -> tuple[Array, Array]:
            # Ranking for a limit costs more than measuring, so there is none where all would fit.
            most = room + 1 if spans.size(starts) > room else HIGHEST
            raw = matching.scan(near, replace(search, max_hits=most), starts)
            found, patterns, fill = self._matches(raw, int(taken.sum()), room)
            stats.update(raw.stats)
            fills.append(fill)
            return found, patterns

        found, patterns = peaks(scan, self.search, judged, exclusion, view.settings.stride)
        stats["runs_visited"] = len(near.runs)
        after = Cursor.at(state.history, state.history.next_sequence, frontiers)
        return Step(found, patterns, [], stats, after, bool((taken == wanted).all()), max(fills))

    def _watched(self, view: RecordingView, ends: Array) -> Array:
        if self._names is None:
            return np.ones(len(ends), bool)
        return np.isin(ends >> OFFSET_BITS, [view.numbers.get(name, -1) for name in self._names])

    def _horizons(self, view: RecordingView, ends: Array) -> Array:
        """A gap rules out every window that would touch it, before their last samples arrive."""
        seen, horizons = (_aligned(ids, ends) for ids in self._seen)
        horizons = np.maximum(horizons, move_back(ends, self._length - 1))
        unseen = np.stack([np.maximum(seen, horizons), ends], axis=1)
        unseen = unseen[unseen[:, 0] < ends]
        together = max(1, SCAN_ROWS // (self._length * view.settings.channels))
        for start in range(0, len(unseen), together):
            gaps = _gaps(view, unseen[start : start + together], self.search.channels)
            np.maximum.at(horizons, np.searchsorted(ends, gaps, "right"), gaps + 1)
        horizons += -(horizons & OFFSET_MASK) % view.settings.stride
        self._seen = ends, horizons
        return np.asarray(horizons)


def _ends(view: RecordingView) -> Array:
    ends = [number << OFFSET_BITS | one.size for number, one in view.recordings.items()]
    return np.sort(np.array(ends, np.int64))


def _aligned(ids: Array, ends: Array) -> Array:
    """For each of `ends`, the one of `ids` in its recording, or else that recording's start."""
    starts = ends & ~OFFSET_MASK
    before = np.append(0, ids)[np.searchsorted(ids, starts + OFFSET_MASK, "right")]
    return np.asarray(np.maximum(before, starts))


def _holding(view: RecordingView, ids: Array) -> list[LiveRun]:
    """The runs from the first that has a sample of these spans. Later samples lie in no older."""
    for place, live in enumerate(view.runs):
        first, count, _ = live.strips.T
        reached = np.searchsorted(first + count, ids[:, 0], "right")
        if (reached < np.searchsorted(first, ids[:, 1])).any():
            return list(view.runs[place:])
    return []


def _gaps(view: RecordingView, ids: Array, channels: list[int] | None) -> Array:
    """The samples of these spans that are NaN, or not stored."""
    values = np.full((spans.size(ids), view.settings.channels), np.nan)
    extents.read_into(_holding(view, ids), "samples", extents.pack(ids), values)
    missing = np.isnan(values[:, channels or slice(None)]).any(axis=1)
    return np.asarray(spans.members(ids[:, 0], ids[:, 1] - ids[:, 0])[missing])
