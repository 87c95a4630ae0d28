"""Ways to cut sorted rows into leaves. A tree and a trie differ only in how their rows are cut."""

import numpy as np

from ..kernels.layout import Array
from ..storage.fences import Fences, RunKeys

_KEY_BITS = 64


def by_count(keys: RunKeys, leaf_size: int, fill_factor: float) -> Fences:
    """Cut as few leaves as the fill factor allows. Their sizes differ by at most one row."""
    # The small addition keeps a product such as 100 * 0.29 from being rounded down to 28.
    rows_per_leaf = max(1, int(leaf_size * fill_factor + 1e-9))
    count = -(-keys.rows // rows_per_leaf)
    size, longer_leaves = divmod(keys.rows, count)
    starts = np.arange(count) * size + np.minimum(np.arange(count), longer_leaves)
    return Fences.at(starts, keys)


def by_old_leaves(keys: RunKeys, leaf_size: int, old_fences: Fences, old_keys: RunKeys) -> Fences:
    """Keep the leaves of a tree to which rows were added, and split any that overflow."""
    # A leaf may begin partway through a group of equal keys. It keeps its position in that group.
    position_in_group = old_fences.starts - old_keys.first_from(old_fences.keys)
    starts = keys.first_from(old_fences.keys) + position_in_group
    starts[0] = 0
    return Fences.at(_split_overfull(starts, keys.rows, leaf_size), keys)


def by_prefix(keys: RunKeys, leaf_size: int) -> Fences:
    """Cut the leaves of a trie: one for each shortest key prefix whose rows fit in a leaf."""
    # These arrays describe the nodes at the current depth: each one's prefix and range of rows.
    prefixes = np.zeros(1, np.uint64)
    begins = np.zeros(1, np.int64)
    ends = np.array([keys.rows])
    leaf_starts = []
    leaf_prefixes = []
    # In the last round, `bit` is -1: no bit is left to split on, so every node becomes a leaf.
    for bit in range(_KEY_BITS - 1, -2, -1):
        must_split = (ends - begins > leaf_size) & (bit >= 0)
        is_leaf = ~must_split & (ends > begins)
        leaf_starts.append(begins[is_leaf])
        leaf_prefixes.append(prefixes[is_leaf])
        if not must_split.any():
            break
        lower_prefixes = prefixes[must_split]
        upper_prefixes = lower_prefixes | np.uint64(1 << bit)
        middles = keys.first_from(upper_prefixes)
        prefixes = np.concatenate([lower_prefixes, upper_prefixes])
        begins = np.concatenate([begins[must_split], middles])
        ends = np.concatenate([middles, ends[must_split]])
    sorted_starts = np.sort(np.concatenate(leaf_starts))
    sorted_prefixes = np.sort(np.concatenate(leaf_prefixes))
    # A leaf can still be too large if all its rows have the same key. Its parts share its prefix.
    starts = _split_overfull(sorted_starts, keys.rows, leaf_size)
    return Fences(starts, sorted_prefixes[np.searchsorted(sorted_starts, starts, "right") - 1])


def _split_overfull(starts: Array, rows: int, leaf_size: int) -> Array:
    """Split leaves at their median until all fit, and return the first row of every leaf."""
    while True:
        sizes = np.diff(starts, append=rows)
        overfull = sizes > leaf_size
        if not overfull.any():
            return starts
        medians = starts[overfull] + sizes[overfull] // 2
        starts = np.sort(np.concatenate([starts, medians]))
