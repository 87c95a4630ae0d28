"""Reading an index's series back, in order of id."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..columns import as_batch_fields
from ..kernels.layout import Array
from ..readers import BATCH_BYTES, Batch
from ..search.conditions import walk
from ..search.view import View, series_in
from ..storage.run import SCAN_ROWS, join_groups, show_columns

# Joining int64 or uint64 with another dtype may round it, so each has batches of its own. All
# other dtypes are in group 0.
_DTYPE_GROUPS = {"<i8": 1, "<u8": 2}


def scan(view: View, ids: Array | None) -> Iterator[Batch]:
    """Yield the series with these ids, which must be ascending and stored.

    If `ids` is None, it yields every series, in memory that does not grow with the index.
    """
    id_chunks: Iterable[Array] = walk(view.runs, "ids", SCAN_ROWS) if ids is None else [ids]
    batch_rows = max(1, BATCH_BYTES // (8 * view.settings.shape.points))
    for chunk in id_chunks:
        for start in range(0, len(chunk), batch_rows):
            yield from _batches(view, chunk[start : start + batch_rows].copy())


def _batches(view: View, ids: Array) -> Iterator[Batch]:
    """Yield the series as one batch, or as several if a common dtype would round some."""
    found = view.require(ids)
    series = series_in(found)
    dtype_groups = np.zeros(len(ids), int)
    for places, values in series:
        dtype_groups[places] = _DTYPE_GROUPS.get(values.dtype.str, 0)
    cuts = np.flatnonzero(np.diff(dtype_groups)) + 1
    if len(cuts):
        for part in np.split(ids, cuts):
            yield from _batches(view, part)
        return
    values = join_groups(series).reshape(len(ids), *view.settings.shape.array_shape)
    yield Batch(values, **as_batch_fields(show_columns(found, ids, view.time_kind)))
