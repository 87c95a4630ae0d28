"""Reading an index's series back, in order of id."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..handles.searchable import decoded
from ..kernels.layout import Array
from ..readers.batch import BATCH_BYTES, Batch
from ..search.conditions import walk
from ..search.view import View, series_in
from ..storage.run import SCAN_ROWS, gathered


def scan(view: View, ids: Array | None) -> Iterator[Batch]:
    """`ids` must be ascending and alive. With None, memory does not grow with the index."""
    pieces: Iterable[Array] = walk(view.runs, "ids", SCAN_ROWS) if ids is None else [ids]
    step = max(1, BATCH_BYTES // (8 * view.settings.shape.points))
    for piece in pieces:
        for start in range(0, len(piece), step):
            yield from _batches(view, piece[start : start + step].copy())


def _batches(view: View, ids: Array) -> Iterator[Batch]:
    """One, unless a common dtype would round 64-bit integers."""
    found = view.require(ids)
    groups, kinds = series_in(found), np.zeros(len(ids), int)
    for which, values in groups:
        kinds[which] = {"<i8": 1, "<u8": 2}.get(values.dtype.str, 0)
    if len(cuts := np.flatnonzero(np.diff(kinds)) + 1):
        yield from (batch for some in np.split(ids, cuts) for batch in _batches(view, some))
        return
    times, labels = np.empty(len(ids), np.int64), np.empty(len(ids), object)
    for run, which, rows in found:
        times[which], labels[which] = run.take("times", rows), decoded(run.labels(rows))
    values = gathered(groups).reshape(len(ids), *view.settings.shape.array_shape)
    yield Batch(values, labels=labels.tolist(), times=view.clock.show(times), ids=ids)
