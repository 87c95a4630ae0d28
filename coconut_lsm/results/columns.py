"""The columns of hits: which ones each kind of index has, and how they are read from its runs.

The columns of a series come from the table in `coconut_lsm/columns.py`. Tables, the replies of the
service and the client all follow the lists here, and name no column themselves.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..columns import COLUMNS, TIMES, Column
from ..kernels.layout import HIT_DTYPE, Array, Columns
from ..search.view import View
from ..storage.run import Run


class HitColumn(NamedTuple):
    name: str  # The attribute of Hits, and the field in a reply of the service.
    singular: str  # The heading in a table, and the field of a match in a line of a watch.
    dtype: Any  # None for times, which are dates or integers, depending on the index.
    json_type: Any  # The type of one value in JSON.


def _in_hits(column: Column) -> HitColumn:
    if column is TIMES:
        return HitColumn(column.name, column.singular, None, int | str)
    if column.is_text:
        return HitColumn(column.name, column.singular, object, str | None)
    return HitColumn(column.name, column.singular, np.int64, int)


_IDS, _TIMES, _LABELS, *_LATER_COLUMNS = map(_in_hits, COLUMNS)
_DISTANCES = HitColumn("distances", "distance", np.float64, float)
_CORRELATIONS = HitColumn("correlations", "correlation", np.float64, float | None)

# A new column goes last, so that the released ones keep their positions in tables.
SERIES_COLUMNS = (_IDS, _DISTANCES, _TIMES, _LABELS, _CORRELATIONS, *_LATER_COLUMNS)
# The ids of windows are opaque, so they are not shown.
WINDOW_COLUMNS = (
    HitColumn("recordings", "recording", object, str),
    HitColumn("offsets", "offset", np.int64, int),
    _DISTANCES,
    _TIMES._replace(json_type=str | None),
    _CORRELATIONS,
)

# The kernel's records hold each hit's id and time. Any other column is read from the hit's run.
_READ_FROM_RUNS = [column for column in COLUMNS if column.singular not in (HIT_DTYPE.names or ())]
_OBJECT = np.dtype(object)


def reply_columns(kind: str, details: bool = False) -> tuple[HitColumn, ...]:
    """List the columns that the service sends for a kind of index. `details` adds opaque ids."""
    if kind != "recordings":
        return SERIES_COLUMNS
    return (*WINDOW_COLUMNS, _IDS) if details else WINDOW_COLUMNS


def read_columns(view: View, found: Array, runs: Sequence[Run]) -> Columns:
    """Read the columns that `make_hits` takes, each in the shape of the HIT_DTYPE records.

    The field "run" of a record is a position in `runs`.
    """
    columns = {
        "ids": found["id"].copy(),
        "distances": found["distance"].copy(),
        "flat": found["flat"],
    }
    if view.settings.kind == "series":
        columns["times"] = view.time_kind.show(found["time"].copy())
    shape = found.shape
    for column in _READ_FROM_RUNS:
        name = column.name
        values = np.empty(shape, _OBJECT) if column.is_text else np.zeros(shape, np.int64)
        for position, run in enumerate(runs):
            if name in run.columns and (in_run := found["run"] == position).any():
                values[in_run] = run.show(column, found["row"][in_run], view.time_kind)
        columns[name] = values
    return columns
