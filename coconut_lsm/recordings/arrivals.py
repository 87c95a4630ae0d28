"""Gives a watch the windows of recordings that have arrived, once it can judge them.

A window is reported only if no window within `exclusion` samples matches better, so the watch must
wait for those later windows. A recording's *horizon* is the first offset at which a window may
still be completed by future samples. A window is judged once the horizon lies more than `exclusion`
samples beyond its start.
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
from .peaks import find_peaks
from .view import RecordingView


class WindowArrivals(Arrivals):
    """Scans the new windows of each recording, from the cursor's frontier towards the horizon.

    The arrays of ends, frontiers and horizons have one id per recording, in ascending order.
    """

    counters = (*Arrivals.counters, "samples_scanned")

    def __init__(self, search: Search) -> None:
        # The scans must return every window, since `find_peaks` applies the exclusion afterwards.
        super().__init__(replace(search, exclusion=0))
        self._length = search.shape.length
        self._exclusion = search.exclusion
        self._names = search.options.recordings
        for name in self._names or ():
            inputs.text(name, "each of among")
        # The previous step's ends and horizons are kept, so that no sample is checked for gaps
        # twice. They are one tuple, so that Ctrl-C cannot leave only one of them updated.
        self._last_ends_and_horizons = NO_FRONTIERS, NO_FRONTIERS

    def now(self, state: State) -> Cursor:
        ends = _recording_ends(cast(RecordingView, state.view))
        frontiers = move_back(ends, self._length - 1)
        return Cursor.at(state.history, state.history.next_sequence, frontiers)

    def _step(self, state: State, cursor: Cursor, size: int, room: int) -> Step:
        view = cast(RecordingView, state.view)
        exclusion = self._exclusion
        ends = _recording_ends(view)
        old_frontiers = _one_per_recording(cursor.frontiers, ends)
        watched = self._is_watched(view, ends)

        # The step judges at most `size` windows, taken from the watched recordings in order. The
        # frontiers of the other recordings pass over all their new windows.
        limits = move_back(ends, self._length - 1)
        limits[watched] = move_back(self._horizons(view, ends[watched]), exclusion)
        waiting = np.maximum(0, limits - old_frontiers)
        wanted = waiting * watched
        wanted_before = np.cumsum(wanted) - wanted
        taken = np.clip(min(size, wanted.sum()) - wanted_before, 0, wanted)
        new_frontiers = old_frontiers + np.where(watched, taken, waiting)

        judged = spans.of_counts(old_frontiers, taken)[taken > 0]
        room += 8 * exclusion  # The hits on both sides of the judged windows need room too.
        widened = np.stack([move_back(judged[:, 0], exclusion), judged[:, 1]], axis=1)
        recent = replace(view, runs=_runs_needed_for(view, widened))
        stats = Counter[str]()
        fills = []

        def scan(search: Search, starts: Array) -> tuple[Array, Array]:
            # Keeping hits ranked for a limit costs more than measuring them. No limit is set if
            # every window would fit.
            limit = room + 1 if spans.size(starts) > room else HIGHEST
            raw = matching.scan(recent, replace(search, max_hits=limit), starts)
            found, patterns, fill = self._matches(raw, int(taken.sum()), room)
            stats.update(raw.stats)
            fills.append(fill)
            return found, patterns

        found, patterns = find_peaks(scan, self.search, judged, exclusion, view.settings.stride)
        stats["runs_visited"] = len(recent.runs)
        new_cursor = Cursor.at(state.history, state.history.next_sequence, new_frontiers)
        caught_up = bool((taken == wanted).all())
        return Step(found, patterns, [], stats, new_cursor, caught_up, max(fills))

    def _is_watched(self, view: RecordingView, ends: Array) -> Array:
        if self._names is None:
            return np.ones(len(ends), bool)
        return np.isin(ends >> OFFSET_BITS, [view.numbers.get(name, -1) for name in self._names])

    def _horizons(self, view: RecordingView, ends: Array) -> Array:
        """Return the horizon of each recording that has one of these ends.

        A gap near the end moves the horizon past it. No window that touches the gap can be
        completed, so there is no need to wait for its last samples.
        """
        last_ends, last_horizons = self._last_ends_and_horizons
        checked_up_to = _one_per_recording(last_ends, ends)
        first_incomplete = move_back(ends, self._length - 1)
        horizons = np.maximum(_one_per_recording(last_horizons, ends), first_incomplete)
        unchecked = np.stack([np.maximum(checked_up_to, horizons), ends], axis=1)
        unchecked = unchecked[unchecked[:, 0] < ends]
        batch_size = max(1, SCAN_ROWS // (self._length * view.settings.channels))
        for start in range(0, len(unchecked), batch_size):
            gaps = _gap_ids(view, unchecked[start : start + batch_size], self.search.channels)
            np.maximum.at(horizons, np.searchsorted(ends, gaps, "right"), gaps + 1)
        horizons += -(horizons & OFFSET_MASK) % view.settings.stride  # Round up to the stride.
        self._last_ends_and_horizons = ends, horizons
        return np.asarray(horizons)


def _recording_ends(view: RecordingView) -> Array:
    """Return the id after the last sample of each recording, in ascending order."""
    ends = [number << OFFSET_BITS | recording.size for number, recording in view.recordings.items()]
    return np.sort(np.array(ends, np.int64))


def _one_per_recording(ids: Array, ends: Array) -> Array:
    """For each of `ends`, return the id from `ids` in that recording, or else its first id."""
    starts = ends & ~OFFSET_MASK
    last_not_beyond = np.append(0, ids)[np.searchsorted(ids, starts + OFFSET_MASK, "right")]
    return np.asarray(np.maximum(last_not_beyond, starts))


def _runs_needed_for(view: RecordingView, ids: Array) -> list[LiveRun]:
    """Return the oldest run that has a sample in these id spans, and all the runs after it.

    Older runs are not needed, because the later samples of a recording are never in an older run.
    """
    for position, live in enumerate(view.runs):
        firsts, counts, _ = live.extents.T
        ended_before_span = np.searchsorted(firsts + counts, ids[:, 0], "right")
        begun_before_span_end = np.searchsorted(firsts, ids[:, 1])
        if (ended_before_span < begun_before_span_end).any():
            return list(view.runs[position:])
    return []


def _gap_ids(view: RecordingView, ids: Array, channels: list[int] | None) -> Array:
    """Return the ids in these spans that have no stored sample, or a NaN in one of `channels`."""
    values = np.full((spans.size(ids), view.settings.channels), np.nan)
    extents.read_into(_runs_needed_for(view, ids), "samples", extents.pack(ids), values)
    missing = np.isnan(values[:, channels or slice(None)]).any(axis=1)
    return np.asarray(spans.members(ids[:, 0], ids[:, 1] - ids[:, 0])[missing])
