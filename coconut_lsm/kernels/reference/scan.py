"""The reference for native/scan.hpp: it measures every window."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .. import spans
from ..layout import FOUND, OFFSET_MASK, Array
from ..requests import ScanRequest
from .distances import Distances
from .run import read_windows
from .shape import KernelShape


def matches(
    request: ScanRequest, normalize: bool, query: Array, radius: float
) -> tuple[Array, int]:
    """FOUND records, and how many windows were read."""
    shape = KernelShape(request.length, len(request.channels), normalize)
    distances, found = (
        Distances(shape, query, request.band, request.skip_flat),
        [np.empty(0, FOUND)],
    )
    for ids, windows in _windows(request):
        found.append(new := np.zeros(len(ids), FOUND))
        new["id"] = ids
        new["distance"], new["flat"] = distances.to(windows, radius * (1 + 1e-9))
    read = np.concatenate(found)
    near = read[read["distance"] <= radius]
    near = near[np.lexsort((near["id"], near["distance"]))]
    return near[apart(near["id"], request.exclusion, request.k)], len(read)


def _windows(request: ScanRequest) -> Iterator[tuple[Array, Array]]:
    length, points = request.length, request.length * len(request.channels)
    strips = [spans.of_counts(*run.strips.T[:2]) for run in request.samples]
    whole = spans.united(spans.united(np.concatenate([spans.NONE, *strips])) - [0, length - 1])
    for first, end in spans.overlaps(whole, spans.united(request.starts))[0].tolist():
        for start in range(first, end, step := 1 + 2**20 // points):
            ids = np.arange(start, min(end, start + step))
            count = len(ids) + length - 1
            samples = read_windows(request.samples, ids[:1], count).reshape(-1, count)
            windows = np.lib.stride_tricks.sliding_window_view(samples[request.channels], length, 1)
            chosen = (ids & OFFSET_MASK) % request.stride == 0
            rows = windows.swapaxes(0, 1)[chosen].reshape(-1, points)
            known = ~np.isnan(rows).any(axis=1)
            yield ids[chosen][known], rows[known]


def apart(ids: Array, exclusion: int, most: int) -> list[int]:
    """The greedy choice among windows in order of distance: each is clear of all before it."""
    taken: dict[int, int] = {}  # two matches never share a stretch of exclusion + 1 ids
    places: list[int] = []
    for place, id_ in enumerate(ids.tolist()):
        stretch = id_ // (exclusion + 1)
        before, after = taken.get(stretch - 1, -math.inf), taken.get(stretch + 1, math.inf)
        if stretch not in taken and id_ - before > exclusion and after - id_ > exclusion:
            taken[stretch] = id_
            places.append(place)
            if len(places) == most:
                break
    return places
