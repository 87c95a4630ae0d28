"""Finds *peaks*: windows that match a pattern better than all others within an exclusion."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..kernels import spans
from ..kernels.layout import Array
from ..search.fan_out import Search
from .extents import move_back

# Scans the windows that start in some spans of ids. It returns HIT_DTYPE records, and the number of
# each hit's pattern. The hits are sorted by pattern, then by distance, and then by id.
Scan = Callable[[Search, Array], tuple[Array, Array]]

_EXCLUSIONS_PER_LONG_SPAN = 16


def find_peaks(
    scan: Scan, search: Search, starts: Array, exclusion: int, stride: int
) -> tuple[Array, Array]:
    """Return the peaks among the windows that start in `starts`, in the form that `scan` does.

    Judging a span takes a scan of one exclusion on each side of it. That adds little to long spans.
    For short spans, windows are first compared with only the two beside them. Few pass that test,
    and only those are compared with the whole exclusion.
    """
    if spans.size(starts) >= _EXCLUSIONS_PER_LONG_SPAN * exclusion * len(starts):
        return _best_within(scan, search, starts, exclusion)
    candidates, patterns = _best_within(scan, search, starts, min(stride, exclusion))
    if exclusion <= stride:
        return candidates, patterns
    is_peak = np.zeros(len(candidates), bool)
    for pattern in np.unique(patterns).tolist():
        own = slice(*patterns.searchsorted([pattern, pattern + 1]))
        ids = candidates["id"][own]
        farthest = candidates["distance"][own].max(keepdims=True)
        one_pattern = replace(search, queries=search.queries[[pattern]], radii=farthest)
        peaks, _ = _best_within(scan, one_pattern, spans.united(ids[:, None] + [0, 1]), exclusion)
        is_peak[own] = np.isin(ids, peaks["id"])
    return candidates[is_peak], patterns[is_peak]


def _best_within(scan: Scan, search: Search, starts: Array, reach: int) -> tuple[Array, Array]:
    """Return the hits in `starts` that are better than every window within `reach` samples.

    A window that is better than a hit is a hit too, so only the hits need to be compared.
    """
    widened = np.stack([move_back(starts[:, 0], reach), starts[:, 1] + reach], axis=1)
    hits, patterns = scan(search, spans.united(widened))
    best = _locally_first(hits["id"], patterns, reach)
    best = best[spans.contain(starts, hits["id"][best])]
    return hits[best], patterns[best]


def _locally_first(ids: Array, patterns: Array, reach: int) -> Array:
    """Return the indices of the hits that are listed before every nearby hit of their pattern.

    Two hits are nearby if their ids differ by at most `reach`.
    """
    beyond_reach = reach + 1
    ranks = np.lexsort((ids, patterns))  # each hit's index in the list, in order of pattern and id
    # The hits of all patterns get coordinates on one line. Any step beyond the reach, including the
    # step to the next pattern, is shortened to `beyond_reach`.
    steps = np.minimum(np.diff(ids[ranks], prepend=0), beyond_reach)
    coordinates = np.where(np.diff(patterns[ranks], prepend=-1), beyond_reach, steps).cumsum()
    # The line is cut into cells whose hits are all nearby. Only the best hit of a cell can win, so
    # the work stays linear.
    cell_starts = np.flatnonzero(np.diff(coordinates // beyond_reach, prepend=-1))
    candidates = np.minimum.reduceat(ranks, cell_starts)
    is_candidate = ranks == np.repeat(candidates, np.diff(cell_starts, append=len(ranks)))
    nearby = np.searchsorted(coordinates, coordinates[is_candidate, None] + [-reach, beyond_reach])
    # `reduceat` also reduces the ranges between those of `nearby`, and `[::2]` drops them. The
    # appended 0 lets a range end after the last hit.
    best_nearby = np.minimum.reduceat(np.append(ranks, 0), nearby.ravel())[::2]
    return np.asarray(candidates[best_nearby == candidates])
