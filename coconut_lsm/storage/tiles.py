"""Tiles: which stretches of a run's samples are flat or all gap, so a scan need not read them."""

import numpy as np

from ..kernels.layout import FLAT, GAP, STILL_FLAT, TILE, VARIED, Array, Columns

_STEP_VALUES = 1 << 18


def tiles_column(samples: Array) -> Columns:
    """A state for each whole tile and channel of (samples, channels). Empty if all vary."""
    count, channels = len(samples) // TILE, samples.shape[1]
    tiles = samples[: count * TILE].reshape(count, TILE, channels)
    states, step = (
        np.full((count, channels), VARIED, np.uint8),
        1 + _STEP_VALUES // (TILE * channels),
    )
    first, middle, last = (tiles[:, at] for at in (0, TILE // 2, -1))
    suspects = np.flatnonzero((((first == last) & (first == middle)) | np.isnan(first)).any(axis=1))
    for some in np.split(suspects, range(step, len(suspects), step)):
        values = tiles[some]
        flat, gap = (values == values[:, :1]).all(axis=1), np.isnan(values).all(axis=1)
        states[some] = np.select([flat, gap], [FLAT, GAP], VARIED)
    flat = states == FLAT
    states[1:][flat[1:] & flat[:-1] & (first[1:] == first[:-1])] = STILL_FLAT
    return {"tiles": states} if (states != VARIED).any() else {}
