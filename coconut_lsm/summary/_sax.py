"""PAA, SAX, invSAX and mindist."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import inputs
from ..errors import InputError
from ..kernels import arithmetic
from ..kernels.layout import Array


def segment_edges(length: int, segments: int) -> Array:
    """Return the first point of each segment, and then the length. Sizes differ by at most one."""
    segments = min(segments, length)
    return np.arange(segments + 1) * length // segments


@functools.cache
def breakpoints(bits: int) -> Array:
    """Return the values that cut the normal distribution into 2**bits equally likely parts."""
    from statistics import NormalDist

    return np.array([NormalDist().inv_cdf(cut / 2**bits) for cut in range(1, 2**bits)])


def paa(series: ArrayLike, segments: int = 16) -> NDArray[np.float64]:
    """Compute the segment means of z-normalised series: their piecewise aggregate approximation.

    Args:
        series: one series, `(length,)`, or several, `(rows, length)`.
        segments: the number of segments. Their sizes differ by at most one point. A series with
            fewer points than this has one segment per point.

    Returns:
        The means, shaped `(segments,)` or `(rows, segments)`.

    Raises:
        InputError: the series has a NaN, an infinity or a wrong shape.

    Example:
        >>> coconut_lsm.summary.paa([1, 1, 3, 3], segments=2).tolist()
        [-1.0, 1.0]
    """
    array = inputs.numbers(series, "series")
    if array.ndim not in (1, 2) or not array.shape[-1]:
        raise InputError(f"series has shape {array.shape}. Pass (rows, length) or (length,).")
    edges = segment_edges(array.shape[-1], inputs.whole("segments", segments, 1))
    rows = inputs.finite(np.atleast_2d(array), inputs.MAX_FLOAT, "row")
    normalized, _ = arithmetic.normalize(rows)
    means: Array = np.add.reduceat(normalized, edges[:-1], axis=1) / np.diff(edges)
    return means.reshape(*array.shape[:-1], len(edges) - 1)


def sax(series: ArrayLike, segments: int = 16, *, bits: int = 8) -> NDArray[np.uint8]:
    """Compute SAX words: each segment mean as one of `2**bits` equally likely symbols.

    `series` and `segments` mean the same as in `paa`, and the same errors are raised.

    Args:
        bits: the number of bits per symbol, from 1 to 8. The breakpoints between the symbols are
            quantiles of the normal distribution.

    Returns:
        The words as uint8, shaped `(segments,)` or `(rows, segments)`.

    Example:
        >>> coconut_lsm.summary.sax([1, 1, 3, 3], segments=2, bits=3).tolist()
        [1, 6]
    """
    cuts = breakpoints(inputs.whole("bits", bits, 1, 8))
    return np.searchsorted(cuts, paa(series, segments), "right").astype(np.uint8)


def invsax(words: ArrayLike, *, bits: int = 8) -> NDArray[np.uint8]:
    """Make SAX words sortable by interleaving their bits.

    The top bit of every symbol comes first, then the second bit of every symbol, and so on.

    An index's key is close to the first 64 bits of `invsax(sax(x))`, but can differ. The index
    first rounds each segment mean to the middle of its cell, on a grid with steps of 1/32. Where a
    breakpoint falls inside that cell, a symbol can be off by one, or by two if the key has room for
    all 8 of its bits. With uneven segments, the mean of n points is scaled by
    `sqrt(n * segments / length)` before it is rounded, which can move a symbol further.

    Args:
        words: one word, `(segments,)`, or several, `(rows, segments)`.
        bits: the number of bits per symbol, from 1 to 8.

    Returns:
        The bits of each word, packed into uint8 with the most significant first, so that keys sort
        as byte strings.

    Raises:
        InputError: a symbol does not fit in `bits`.

    Example:
        >>> format(coconut_lsm.summary.invsax([0b100, 0b010], bits=3)[0], "08b")
        '10010000'
    """
    symbols = _symbols(words, bits, "words")
    planes = np.unpackbits(symbols[..., None, :], axis=-2)[..., 8 - bits :, :]
    return np.packbits(planes.reshape(*symbols.shape[:-1], bits * symbols.shape[-1]), axis=-1)


def sax_from_invsax(keys: ArrayLike, segments: int = 16, *, bits: int = 8) -> NDArray[np.uint8]:
    """Undo `invsax`.

    Args:
        keys: the bytes of one key, or one row of bytes per key.
        segments: the number of symbols per word.
        bits: the number of bits per symbol, from 1 to 8.

    Returns:
        The SAX words, as uint8.

    Raises:
        InputError: the keys have the wrong number of bytes for such words.

    Example:
        >>> coconut_lsm.summary.sax_from_invsax([0b10010000], segments=2, bits=3).tolist()
        [4, 2]
    """
    packed = _symbols(keys, 8, "keys")
    count = inputs.whole("segments", segments, 1) * inputs.whole("bits", bits, 1, 8)
    size = -(-count // 8)
    if packed.shape[-1] != size:
        raise InputError(
            f"keys have {packed.shape[-1]} bytes, but {segments} symbols of {bits} bits "
            f"take {size}."
        )
    planes = np.unpackbits(packed, axis=-1, count=count).reshape(*packed.shape[:-1], bits, segments)
    return np.asarray(np.packbits(planes, axis=-2)[..., 0, :] >> (8 - bits), np.uint8)


def mindist(query: ArrayLike, words: ArrayLike, *, bits: int = 8) -> NDArray[np.float64]:
    """Compute a lower bound on the distance from a query to any series with a given SAX word.

    Args:
        query: one series, of the length that the words were made from.
        words: one word, `(segments,)`, or several, `(rows, segments)`.
        bits: the number of bits per symbol, from 1 to 8.

    Returns:
        For each word, a lower bound on the Euclidean distance between the z-normalised series.

    Raises:
        InputError: the query is not one series of finite numbers, or a symbol does not fit `bits`.

    Example:
        >>> coconut_lsm.summary.mindist([1, 1, 3, 3], [[1, 6], [6, 1]], bits=3).round(2).tolist()
        [0.0, 3.35]
    """
    symbols = _symbols(words, bits, "words")
    series = inputs.numbers(query, "query")
    segments = symbols.shape[-1]
    if series.ndim != 1 or len(series) < segments:
        raise InputError(
            f"query has shape {series.shape}. Pass one series of at least {segments} points."
        )
    cuts = np.concatenate([[-np.inf], breakpoints(bits), [np.inf]])
    weights = np.sqrt(np.diff(segment_edges(len(series), segments)))
    point = paa(series, segments) * weights
    low, high = cuts[:-1][symbols] * weights, cuts[1:][symbols] * weights
    rounding = 1e-12 * weights
    return arithmetic.box_gap(low, high, point - rounding, point + rounding)


def _symbols(values: Any, bits: int, name: str) -> Array:
    """Check that the values are one or more words of `bits`-bit symbols. Return them as uint8."""
    array = inputs.numbers(values, name)
    top = 2 ** inputs.whole("bits", bits, 1, 8) - 1
    has_words = array.ndim in (1, 2) and array.shape[-1] > 0
    if not has_words or array.dtype.kind not in "iu" or ((array < 0) | (array > top)).any():
        raise InputError(f"{name} must be one or more rows of whole numbers from 0 to {top}.")
    return array.astype(np.uint8)
