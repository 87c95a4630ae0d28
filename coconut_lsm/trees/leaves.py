"""Ways to cut sorted rows into leaves. They are all that tells a tree from a trie."""

import numpy as np

from ..kernels.layout import Array
from ..storage.fences import Fences, RunKeys


def packed(keys: RunKeys, leaf_size: int, fill_factor: float) -> Fences:
    """As few leaves as the fill factor allows, whose sizes differ by at most one row."""
    count = -(-keys.rows // max(1, int(leaf_size * fill_factor + 1e-9)))
    size, longer = divmod(keys.rows, count)
    starts = np.arange(count) * size + np.minimum(np.arange(count), longer)
    return Fences.at(starts, keys)


def regrown(keys: RunKeys, leaf_size: int, fences: Fences, old: RunKeys) -> Fences:
    """An `old` tree's leaves with new rows among them. One that overflows splits at its median."""
    # A leaf that began partway through equal keys begins as far into them as it did.
    starts = keys.first_from(fences.keys) + (fences.starts - old.first_from(fences.keys))
    starts[0] = 0
    starts = _halved(starts, keys.rows, leaf_size)
    return Fences.at(starts, keys)


def by_prefix(keys: RunKeys, leaf_size: int) -> Fences:
    """A leaf for each shortest prefix whose rows fit: siblings stay joined as long as they can."""
    prefixes, begins, ends = np.zeros(1, np.uint64), np.zeros(1, np.int64), np.array([keys.rows])
    starts, fences = [], []
    for bit in range(63, -2, -1):
        split = (ends - begins > leaf_size) & (bit >= 0)
        done = ~split & (ends > begins)
        starts.append(begins[done])
        fences.append(prefixes[done])
        if not split.any():
            break
        prefixes, begins, ends = prefixes[split], begins[split], ends[split]
        upper = prefixes | np.uint64(1 << bit)
        middles = keys.first_from(upper)
        prefixes = np.concatenate([prefixes, upper])
        begins, ends = np.concatenate([begins, middles]), np.concatenate([middles, ends])
    by_key, lowest = np.sort(np.concatenate(starts)), np.sort(np.concatenate(fences))
    leaves = _halved(by_key, keys.rows, leaf_size)  # rows that share a whole key
    return Fences(leaves, lowest[np.searchsorted(by_key, leaves, "right") - 1])


def _halved(starts: Array, rows: int, leaf_size: int) -> Array:
    while (over := (sizes := np.diff(starts, append=rows)) > leaf_size).any():
        starts = np.sort(np.concatenate([starts, starts[over] + sizes[over] // 2]))
    return starts
