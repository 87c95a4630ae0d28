"""The reference for native/scan.hpp. It measures every window."""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from .. import spans
from ..exclusion import choose_separated
from ..layout import HIT_DTYPE, OFFSET_MASK, Array
from ..requests import ScanRequest
from .distances import Distances
from .run import ReferenceSamples, read_windows
from .shape import RowShape

_STEP_VALUES = 1 << 20  # About this many values are compared at a time.


def find_matches(
    request: ScanRequest, normalize: bool, query: Array, radius: float
) -> tuple[Array, int]:
    """Return the matches of one query as HIT_DTYPE records, and the number of windows read."""
    shape = RowShape(request.length, len(request.channels), normalize)
    distances = Distances(shape, query, request.band, request.skip_flat)
    batches = [np.empty(0, HIT_DTYPE)]
    for ids, windows in _window_batches(request):
        batch = np.zeros(len(ids), HIT_DTYPE)
        batch["id"] = ids
        batch["distance"], batch["flat"] = distances.measure(windows, radius * (1 + 1e-9))
        batches.append(batch)
    measured = np.concatenate(batches)
    hits = measured[measured["distance"] <= radius]
    hits = hits[np.lexsort((hits["id"], hits["distance"]))]
    return hits[choose_separated(hits["id"], request.exclusion, request.k)], len(measured)


def _window_batches(request: ScanRequest) -> Iterator[tuple[Array, Array]]:
    """Yield the ids and the values of the windows that are on the stride and touch no gap."""
    length = request.length
    points = length * len(request.channels)
    step = 1 + _STEP_VALUES // points
    for first, end in _possible_starts(request).tolist():
        for start in range(first, end, step):
            ids = np.arange(start, min(end, start + step))
            count = len(ids) + length - 1
            samples = read_windows(request.samples, ids[:1], count).reshape(-1, count)
            windows = np.lib.stride_tricks.sliding_window_view(samples[request.channels], length, 1)
            on_stride = (ids & OFFSET_MASK) % request.stride == 0
            rows = windows.swapaxes(0, 1)[on_stride].reshape(-1, points)
            complete = ~np.isnan(rows).any(axis=1)
            yield ids[on_stride][complete], rows[complete]


def _possible_starts(request: ScanRequest) -> Array:
    """Return the spans of the requested windows whose samples are all stored."""
    runs = cast(Sequence[ReferenceSamples], request.samples)
    extents = [spans.of_counts(run.extents[:, 0], run.extents[:, 1]) for run in runs]
    stored = spans.united(np.concatenate([spans.NONE, *extents]))
    starts = spans.united(stored - [0, request.length - 1])
    return spans.overlaps(starts, spans.united(request.starts))[0]
