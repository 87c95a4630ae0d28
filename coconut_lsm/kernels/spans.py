"""Sets of integers, such as ids or positions, held as spans.

A set is an int64 array of the shape (n, 2). Each row is a span [first, end). The spans ascend, and
do not overlap. For example, [[0, 3], [7, 8]] is the set {0, 1, 2, 7}.
"""

import numpy as np

from .layout import HIGHEST, LOWEST, Array

NONE = np.empty((0, 2), np.int64)
ALL = np.array([[LOWEST, HIGHEST]])


def of_counts(firsts: Array, counts: Array) -> Array:
    """Make spans from their first members and their sizes."""
    return np.stack([firsts, firsts + counts], axis=1)


def of_mask(mask: Array) -> Array:
    """Return the set of the positions at which a boolean array is true."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def united(spans: Array) -> Array:
    """Return the union of spans that come in any order, and may be empty, touch or overlap."""
    spans = spans[spans[:, 0] < spans[:, 1]]
    if not len(spans):
        return NONE
    firsts, ends = spans[np.argsort(spans[:, 0], kind="stable")].T
    ends = np.maximum.accumulate(ends)
    gaps = firsts[1:] > ends[:-1]
    return np.stack([firsts[np.append(True, gaps)], ends[np.append(gaps, True)]], axis=1)


def complement(spans: Array) -> Array:
    return np.concatenate([[LOWEST], spans.ravel(), [HIGHEST]]).reshape(-1, 2)


def overlaps(a: Array, b: Array) -> tuple[Array, Array]:
    """Return the intersection of two sets, and for each of its spans, the row of `a` it lies in."""
    first_in_b = np.searchsorted(b[:, 1], a[:, 0], "right")
    counts = np.maximum(0, np.searchsorted(b[:, 0], a[:, 1]) - first_in_b)
    rows_of_a = np.repeat(np.arange(len(a)), counts)
    spans_of_b = b[members(first_in_b, counts)]
    firsts = np.maximum(a[rows_of_a, 0], spans_of_b[:, 0])
    ends = np.minimum(a[rows_of_a, 1], spans_of_b[:, 1])
    not_empty = firsts < ends
    return np.stack([firsts, ends], axis=1)[not_empty], rows_of_a[not_empty]


def without(a: Array, b: Array) -> Array:
    """Return the members of `a` that are not in `b`."""
    return overlaps(a, complement(b))[0]


def size(spans: Array) -> int:
    """Return the number of members of a set."""
    return int((spans[:, 1] - spans[:, 0]).sum())


def contain(spans: Array, values: Array) -> Array:
    """Return, for each value, whether it is in the set."""
    return np.asarray(np.searchsorted(spans.ravel(), values, "right") % 2 == 1)


def members(firsts: Array, counts: Array, step: int = 1) -> Array:
    """List `counts[i]` numbers from each `firsts[i]`, `step` apart, in one array.

    For example, the firsts [0, 7] and the counts [3, 1] give [0, 1, 2, 7].
    """
    before = np.cumsum(counts) - counts
    return np.asarray(np.repeat(firsts - step * before, counts) + step * np.arange(counts.sum()))
