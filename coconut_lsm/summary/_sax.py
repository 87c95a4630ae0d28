"""PAA, SAX, invSAX and mindist."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import inputs
from ..errors import InputError
from ..kernels.layout import Array
from ..kernels.reference import arithmetic


def segment_edges(length: int, segments: int) -> Array:
    """Where segments begin and end. Their sizes differ by at most one point."""
    segments = min(segments, length)
    return np.arange(segments + 1) * length // segments


@functools.cache
def breakpoints(bits: int) -> Array:
    from statistics import NormalDist

    return np.array([NormalDist().inv_cdf(cut / 2**bits) for cut in range(1, 2**bits)])


def paa(series: ArrayLike, segments: int = 16) -> NDArray[np.float64]:
    """The segment means of the z-normalised series, for (length,) or (rows, length).

    A series shorter than `segments` has one segment a point.

    >>> paa([1, 1, 3, 3], segments=2).tolist()
    [-1.0, 1.0]
    """
    array = inputs.numbers(series, "series")
    if array.ndim not in (1, 2) or not array.shape[-1]:
        raise InputError(f"series has shape {array.shape}. Pass (rows, length) or (length,).")
    edges = segment_edges(array.shape[-1], inputs.whole("segments", segments, 1))
    normalized, _ = arithmetic.normalize(
        inputs.finite(np.atleast_2d(array), inputs.MAX_FLOAT, "row")
    )
    means: Array = np.add.reduceat(normalized, edges[:-1], axis=1) / np.diff(edges)
    return means.reshape(*array.shape[:-1], len(edges) - 1)


def sax(series: ArrayLike, segments: int = 16, *, bits: int = 8) -> NDArray[np.uint8]:
    """The SAX word: each segment mean as one of 2**bits equally likely symbols.

    >>> sax([1, 1, 3, 3], segments=2, bits=3).tolist()
    [1, 6]
    """
    cuts = breakpoints(inputs.whole("bits", bits, 1, 8))
    return np.searchsorted(cuts, paa(series, segments), "right").astype(np.uint8)


def invsax(words: ArrayLike, *, bits: int = 8) -> NDArray[np.uint8]:
    """The sortable key of a SAX word: every symbol's top bit, then every second bit, and so on.

    The bits are packed into bytes from the top, so keys sort as byte strings.

    >>> format(invsax([0b100, 0b010], bits=3)[0], "08b")
    '10010000'
    """
    symbols = _symbols(words, bits, "words")
    planes = np.unpackbits(symbols[..., None, :], axis=-2)[..., 8 - bits :, :]
    return np.packbits(planes.reshape(*symbols.shape[:-1], bits * symbols.shape[-1]), axis=-1)


def sax_from_invsax(keys: ArrayLike, segments: int = 16, *, bits: int = 8) -> NDArray[np.uint8]:
    """Undo `invsax`.

    >>> sax_from_invsax([0b10010000], segments=2, bits=3).tolist()
    [4, 2]
    """
    packed = _symbols(keys, 8, "keys")
    count = inputs.whole("segments", segments, 1) * inputs.whole("bits", bits, 1, 8)
    if packed.shape[-1] != (size := -(-count // 8)):
        raise InputError(
            f"keys have {packed.shape[-1]} bytes, but {segments} symbols of {bits} bits "
            f"take {size}."
        )
    planes = np.unpackbits(packed, axis=-1, count=count).reshape(*packed.shape[:-1], bits, segments)
    return np.asarray(np.packbits(planes, axis=-2)[..., 0, :] >> (8 - bits), np.uint8)


def mindist(query: ArrayLike, words: ArrayLike, *, bits: int = 8) -> NDArray[np.float64]:
    """A lower bound on the distance from one query series to any series with each SAX word.

    >>> float(mindist([1, 1, 3, 3], [1, 6], bits=3))
    0.0
    """
    symbols, series = _symbols(words, bits, "words"), inputs.numbers(query, "query")
    segments = symbols.shape[-1]
    if series.ndim != 1 or len(series) < segments:
        raise InputError(
            f"query has shape {series.shape}. Pass one series of at least {segments} points."
        )
    cuts = np.concatenate([[-np.inf], breakpoints(bits), [np.inf]])
    weights = np.sqrt(np.diff(segment_edges(len(series), segments)))
    point = paa(series, segments) * weights
    low, high = cuts[:-1][symbols] * weights, cuts[1:][symbols] * weights
    return arithmetic.box_gap(low, high, point - 1e-12 * weights, point + 1e-12 * weights)


def _symbols(values: Any, bits: int, name: str) -> Array:
    array, top = inputs.numbers(values, name), 2 ** inputs.whole("bits", bits, 1, 8) - 1
    shaped = array.ndim in (1, 2) and array.shape[-1]
    if not shaped or array.dtype.kind not in "iu" or ((array < 0) | (array > top)).any():
        raise InputError(f"{name} must be one or more rows of whole numbers from 0 to {top}.")
    return array.astype(np.uint8)
