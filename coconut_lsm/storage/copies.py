"""Blocks whose rows tie with each other for every query: equal rows, or flat ones if normalised.

A search measures one row of such a group, and settles the tie by ids alone.
"""

import numpy as np

from ..kernels.layout import BLOCK, Array, Columns, from_blocks
from .run import Run

_STEP_POINTS = 1 << 17


def key_order(keys: Array, rows: Columns, merging: bool = False) -> Array:
    """The order that sorts rows by key. Where many share a key, equal rows come together."""
    order = np.argsort(keys, kind="stable" if merging else None)
    ascending = keys[order]
    if "checks" in rows and (ascending[BLOCK:] == ascending[:-BLOCK]).any():
        return np.lexsort((rows["checks"], keys))
    return order


def copies_column(run: Run) -> Columns:
    """For each block, its group or -1, and its least id. Empty if no block is in a group."""
    if run.rows < BLOCK:
        return {}
    envelopes = run.read("envelopes")
    same_codes = from_blocks((envelopes[:, 0] == envelopes[:, 1]).all(axis=1, keepdims=True))
    suspects = np.flatnonzero(same_codes[: run.rows // BLOCK])
    column, groups, last = np.full((-(-run.rows // BLOCK), 2), -1), 0, None
    step = max(1, _STEP_POINTS // (BLOCK * run.summarizer.shape.points))
    for blocks in np.split(suspects, range(step, len(suspects), step)):
        for places in (np.array([0, BLOCK - 1]), np.arange(BLOCK)):  # two rows clear most suspects
            if len(blocks):
                values = _values(run, (blocks[:, None] * BLOCK + places).ravel())
                values = values.reshape(len(blocks), len(places), -1)
                alike = (values == values[:, :1]).all(axis=(1, 2))
                blocks, firsts = blocks[alike], values[alike, 0]
        for place, block in enumerate(blocks.tolist()):
            groups += last is None or bool((firsts[place] != last).any())
            last = firsts[place]
            column[block] = groups - 1, run.read("ids", block * BLOCK, (block + 1) * BLOCK).min()
    return {"copies": column} if groups else {}


def _values(run: Run, rows: Array) -> Array:
    """As a search compares them: in float64, and with flat channels as zeros if it normalises."""
    shape = run.summarizer.shape
    values = np.full((len(rows), shape.channels, shape.length), np.nan)
    if "samples" in run.columns:  # a window that begins in an older run stays NaN, and so unequal
        ids = run.take("ids", rows)
        first, count, start = run.strips[np.searchsorted(run.strips[:, 0], ids, "right") - 1].T
        here = (ids >= first) & (ids - first + shape.length <= count)
        places = (start + ids - first)[here, None] + np.arange(shape.length)
        values[here] = run.read("samples")[places].swapaxes(1, 2)
    else:
        for which, found in run.series(rows):
            values[which] = found.reshape(-1, *values.shape[1:])
    if run.summarizer.normalize:
        values[(values == values[..., :1]).all(axis=2)] = 0
    return values
