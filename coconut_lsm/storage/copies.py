"""The column "copies", which marks the blocks whose rows tie with each other for every query.

Rows tie if they are equal. In an index that normalises, all flat rows tie too. A search measures
only one row of such a group, and then breaks the tie by id.
"""

import numpy as np

from ..kernels.layout import BLOCK, Array, Columns, from_blocks
from .run import Run

_STEP_POINTS = 1 << 17  # About this many values are compared at a time.
_FIRST_AND_LAST_ROW = np.array([0, BLOCK - 1])
_EVERY_ROW = np.arange(BLOCK)


def key_order(keys: Array, rows: Columns, merging: bool = False) -> Array:
    """Return the order that sorts rows by key.

    If more than a block of rows share a key, ties are sorted by checksum, which brings equal rows
    together. `merging` means that `keys` consists of a few sorted parts.
    """
    order = np.argsort(keys, kind="stable" if merging else None)
    ascending = keys[order]
    if "checks" in rows and (ascending[BLOCK:] == ascending[:-BLOCK]).any():
        return np.lexsort((rows["checks"], keys))
    return order


def copies_column(run: Run) -> Columns:
    """Return the group and the lowest id of each block, or no column if there is no group.

    Both are -1 for a block whose rows differ.
    """
    if run.rows < BLOCK:
        return {}
    envelopes = run.read("envelopes")
    same_codes = from_blocks((envelopes[:, 0] == envelopes[:, 1]).all(axis=1, keepdims=True))
    candidates = np.flatnonzero(same_codes[: run.rows // BLOCK])

    column = np.full((-(-run.rows // BLOCK), 2), -1)
    group = -1
    previous_row = None
    step = max(1, _STEP_POINTS // (BLOCK * run.summarizer.shape.points))
    for blocks in np.split(candidates, range(step, len(candidates), step)):
        # Comparing two rows is enough to rule out most candidates.
        blocks, _ = _uniform_blocks(run, blocks, _FIRST_AND_LAST_ROW)
        blocks, first_rows = _uniform_blocks(run, blocks, _EVERY_ROW)
        for block, row in zip(blocks.tolist(), first_rows, strict=True):
            if previous_row is None or (row != previous_row).any():
                group += 1
            previous_row = row
            column[block] = group, run.read("ids", block * BLOCK, (block + 1) * BLOCK).min()
    return {"copies": column} if group >= 0 else {}


def _uniform_blocks(run: Run, blocks: Array, places: Array) -> tuple[Array, Array]:
    """Return the blocks in which the rows at `places` are all equal, and that row for each."""
    if not len(blocks):
        return blocks, np.empty(0)
    values = _compared_values(run, (blocks[:, None] * BLOCK + places).ravel())
    values = values.reshape(len(blocks), len(places), -1)
    uniform = (values == values[:, :1]).all(axis=(1, 2))
    return blocks[uniform], values[uniform, 0]


def _compared_values(run: Run, rows: Array) -> Array:
    """Return rows as a search compares them: in float64, with flat channels as 0 if normalised."""
    shape = run.summarizer.shape
    values = np.full((len(rows), shape.channels, shape.length), np.nan)
    if "samples" in run.columns:
        # A window that begins in an older run stays NaN, so it equals no other.
        ids = run.take("ids", rows)
        extents = run.extents[np.searchsorted(run.extents[:, 0], ids, "right") - 1]
        first_ids, counts, starts = extents.T
        inside = (ids >= first_ids) & (ids - first_ids + shape.length <= counts)
        places = (starts + ids - first_ids)[inside, None] + np.arange(shape.length)
        values[inside] = run.read("samples")[places].swapaxes(1, 2)
    else:
        for places, series in run.series(rows):
            values[places] = series.reshape(-1, *values.shape[1:])
    if run.summarizer.normalize:
        values[(values == values[..., :1]).all(axis=2)] = 0
    return values
