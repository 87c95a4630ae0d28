"""The column "tiles", which lets a scan skip the samples that are constant or missing.

A tile is TILE consecutive samples of one channel of a run.
"""

import numpy as np

from ..kernels.layout import FLAT, GAP, STILL_FLAT, TILE, VARIED, Array, Columns

_STEP_VALUES = 1 << 18  # About this many values are compared at a time.


def tiles_column(samples: Array) -> Columns:
    """Return the state of each complete tile, or no column if every tile is VARIED.

    `samples` has the shape (samples, channels).
    """
    count = len(samples) // TILE
    channels = samples.shape[1]
    tiles = samples[: count * TILE].reshape(count, TILE, channels)
    states = np.full((count, channels), VARIED, np.uint8)

    # Three samples are enough to show that most tiles vary.
    first, middle, last = (tiles[:, at] for at in (0, TILE // 2, -1))
    may_be_flat = (first == last) & (first == middle)
    candidates = np.flatnonzero((may_be_flat | np.isnan(first)).any(axis=1))
    step = 1 + _STEP_VALUES // (TILE * channels)
    for chunk in np.split(candidates, range(step, len(candidates), step)):
        values = tiles[chunk]
        is_flat = (values == values[:, :1]).all(axis=1)
        is_gap = np.isnan(values).all(axis=1)
        states[chunk] = np.select([is_flat, is_gap], [FLAT, GAP], VARIED)

    flat = states == FLAT
    continues_previous = flat[1:] & flat[:-1] & (first[1:] == first[:-1])
    states[1:][continues_previous] = STILL_FLAT
    return {"tiles": states} if (states != VARIED).any() else {}
