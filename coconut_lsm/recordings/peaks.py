"""The windows that match a pattern better than all others within an exclusion on both sides."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..kernels import spans
from ..kernels.layout import Array
from ..search.fan_out import Search
from .extents import move_back

# From a search and spans of starts: HIT_DTYPE records, and the pattern of each. They come pattern
# after pattern, in order of distance and then id.
Scan = Callable[[Search, Array], tuple[Array, Array]]

_LONG = 16  # exclusions


def peaks(
    scan: Scan, search: Search, starts: Array, exclusion: int, stride: int
) -> tuple[Array, Array]:
    """Of the windows that begin in `starts`, HIT_DTYPE records and their patterns.

    Few beat even the two beside them, so only those few are compared with the whole exclusion.
    Long spans need no such care, since the exclusion adds little to them.
    """
    if spans.size(starts) >= _LONG * exclusion * len(starts):
        return _best_within(scan, search, starts, exclusion)
    found, patterns = _best_within(scan, search, starts, min(stride, exclusion))
    if exclusion <= stride:
        return found, patterns
    kept = np.zeros(len(found), bool)
    for pattern in np.unique(patterns).tolist():
        own, row = slice(*patterns.searchsorted([pattern, pattern + 1])), [pattern]
        ids, farthest = found["id"][own], found["distance"][own].max(keepdims=True)
        one = replace(search, queries=search.queries[row], radii=farthest)
        best, _ = _best_within(scan, one, spans.united(ids[:, None] + [0, 1]), exclusion)
        kept[own] = np.isin(ids, best["id"])
    return found[kept], patterns[kept]


def _best_within(scan: Scan, search: Search, starts: Array, reach: int) -> tuple[Array, Array]:
    """A window that beats a hit is within the threshold too, so the hits alone decide."""
    around = np.stack([move_back(starts[:, 0], reach), starts[:, 1] + reach], axis=1)
    found, patterns = scan(search, spans.united(around))
    best = _first_of_their_neighbours(found["id"], patterns, reach)
    best = best[spans.contain(starts, found["id"][best])]
    return found[best], patterns[best]


def _first_of_their_neighbours(ids: Array, patterns: Array, reach: int) -> Array:
    """The places of the hits that are listed before all others of their pattern within reach."""
    places, far = np.lexsort((ids, patterns)), reach + 1
    # All patterns go on one line, on which every distance beyond reach is as good as any.
    apart = np.minimum(np.diff(ids[places], prepend=0), far)
    line = np.where(np.diff(patterns[places], prepend=-1), far, apart).cumsum()
    # Only the first of each stretch of `far` can win, which keeps the work linear.
    stretches = np.flatnonzero(np.diff(line // far, prepend=-1))
    leaders = np.minimum.reduceat(places, stretches)
    at = line[places == np.repeat(leaders, np.diff(stretches, append=len(places)))]
    sides = np.searchsorted(line, at[:, None] + [-reach, far])
    first = np.minimum.reduceat(np.append(places, 0), sides.ravel())[::2]
    return np.asarray(leaders[first == leaders])
