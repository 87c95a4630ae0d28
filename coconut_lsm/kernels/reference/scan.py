"""The reference for native/scan.hpp: it measures every window."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from .. import spans
from ..exclusion import choose_separated
from ..layout import HIT_DTYPE, OFFSET_MASK, Array
from ..requests import ScanRequest
from .distances import Distances
from .run import ReferenceSamples, read_windows
from .shape import KernelShape


def matches(
    request: ScanRequest, normalize: bool, query: Array, radius: float
) -> tuple[Array, int]:
    """HIT_DTYPE records, and how many windows were read."""
    shape = KernelShape(request.length, len(request.channels), normalize)
    distances, found = (
        Distances(shape, query, request.band, request.skip_flat),
        [np.empty(0, HIT_DTYPE)],
    )
    for ids, windows in _windows(request):
        found.append(new := np.zeros(len(ids), HIT_DTYPE))
        new["id"] = ids
        new["distance"], new["flat"] = distances.to(windows, radius * (1 + 1e-9))
    read = np.concatenate(found)
    near = read[read["distance"] <= radius]
    near = near[np.lexsort((near["id"], near["distance"]))]
    return near[choose_separated(near["id"], request.exclusion, request.k)], len(read)


def _windows(request: ScanRequest) -> Iterator[tuple[Array, Array]]:
    length, points = request.length, request.length * len(request.channels)
    runs = cast(Sequence[ReferenceSamples], request.samples)
    strips = [spans.of_counts(*run.strips.T[:2]) for run in runs]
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
