"""Sets of ids or places, as (n, 2) int64 arrays of [first, end), ascending and apart."""

import numpy as np

from .layout import HIGHEST, LOWEST, Array

NONE = np.empty((0, 2), np.int64)
ALL = np.array([[LOWEST, HIGHEST]])


def of_counts(firsts: Array, counts: Array) -> Array:
    return np.stack([firsts, firsts + counts], axis=1)


def of_mask(mask: Array) -> Array:
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def united(spans: Array) -> Array:
    """From spans in any order, which may be empty, touch or overlap."""
    if not len(spans := spans[spans[:, 0] < spans[:, 1]]):
        return NONE
    firsts, ends = spans[np.argsort(spans[:, 0], kind="stable")].T
    ends = np.maximum.accumulate(ends)
    apart = firsts[1:] > ends[:-1]
    return np.stack([firsts[np.append(True, apart)], ends[np.append(apart, True)]], axis=1)


def complement(spans: Array) -> Array:
    return np.concatenate([[LOWEST], spans.ravel(), [HIGHEST]]).reshape(-1, 2)


def overlaps(a: Array, b: Array) -> tuple[Array, Array]:
    """What the two share, and for each piece of it, which span of `a` it is in."""
    first = np.searchsorted(b[:, 1], a[:, 0], "right")
    counts = np.maximum(0, np.searchsorted(b[:, 0], a[:, 1]) - first)
    which, other = np.repeat(np.arange(len(a)), counts), b[members(first, counts)]
    shared = np.stack(
        [np.maximum(a[which, 0], other[:, 0]), np.minimum(a[which, 1], other[:, 1])], axis=1
    )
    filled = shared[:, 0] < shared[:, 1]
    return shared[filled], which[filled]


def without(a: Array, b: Array) -> Array:
    return overlaps(a, complement(b))[0]


def size(spans: Array) -> int:
    return int((spans[:, 1] - spans[:, 0]).sum())


def contain(spans: Array, values: Array) -> Array:
    return np.asarray(np.searchsorted(spans.ravel(), values, "right") % 2 == 1)


def members(firsts: Array, counts: Array, step: int = 1) -> Array:
    """`counts` numbers from each of `firsts`, one after another."""
    before = np.cumsum(counts) - counts
    return np.asarray(np.repeat(firsts - step * before, counts) + step * np.arange(counts.sum()))
