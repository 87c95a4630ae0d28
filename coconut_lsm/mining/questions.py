"""The three questions, for any population: from checked arguments to results."""

import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..kernels.layout import Array, Columns
from ..results.hits import Hits, Origin, make_hits
from ..results.source import PictureSource
from ..search.fan_out import correlation_scale
from . import ranking
from .pairs import PairOrigin, Pairs
from .population import NOBODY, Population, places_in
from .profile import Profile, Progress

_NEIGHBOR_BYTES = 64  # in a result, and in the profile that it is made from


def checked(k: Any, progress: Any) -> int:
    if progress is not None and not callable(progress):
        raise InputError(
            f"progress must be a function of (done, total), not {inputs.shown(progress)}."
        )
    return inputs.whole("k", k, 1)


def neighbors(rows: Population, k: int, progress: Progress | None) -> Hits:
    (count, rows_of), k = rows.listing(), min(k, rows.size - 1)
    if count * k * _NEIGHBOR_BYTES > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
        raise InputError(
            f"the result would have {count:,} rows of {k:,}: too many for memory. Offsets in gaps, "
            "and those that expired, have rows too. motifs and discords need no such room."
        )
    profile = Profile(rows, k, progress)
    profile.sweep()
    pieces = list(rows.workspace.slices(rows.size, k * _NEIGHBOR_BYTES))
    k = max(int((profile.neighbors[some] != NOBODY).any(axis=0).sum()) for some in pieces)

    missing = _columns(rows, np.zeros(1, np.int64), np.array([NOBODY]), np.array([math.inf]))
    result = {name: np.full((count, k), value) for name, value in missing.items()}
    for some in pieces:
        places, found = places_in(some), profile.neighbors[some, :k].ravel()
        columns = _columns(rows, places.repeat(k), found, profile.distances[some, :k].ravel())
        listed = rows_of(places)
        for name, values in columns.items():
            result[name][listed] = values.reshape(-1, k)
    profile.report(rows.size)
    return _hits(rows, result)


def motifs(
    rows: Population, k: int, progress: Progress | None, index: Callable[[], PictureSource]
) -> Pairs:
    ends, distances = _pairs(rows, ranking.motifs, k, progress)
    return _described(rows, "motif", np.sort(ends, axis=0), distances, index)


def discords(
    rows: Population, k: int, progress: Progress | None, index: Callable[[], PictureSource]
) -> Pairs:
    return _described(rows, "discord", *_pairs(rows, ranking.discords, k, progress), index)


def _pairs(
    rows: Population, rank: Callable[[Profile, int], list[int]], k: int, progress: Progress | None
) -> tuple[Array, Array]:
    """The places of the chosen rows above those of their neighbours, and the distances."""
    if rows.size < 2:  # the others are flat
        return np.empty((2, 0), np.int64), np.empty(0)
    profile = Profile(rows, 1, progress)
    places = np.array(rank(profile, min(k, rows.size)), np.int64)
    profile.report(rows.size)
    return np.stack([places, profile.neighbors[places, 0]]), profile.distances[places, 0]


def _described(
    rows: Population, noun: str, ends: Array, distances: Array, index: Callable[[], PictureSource]
) -> Pairs:
    first = _hits(rows, _columns(rows, ends[1], ends[0], distances.copy()))
    second = _hits(rows, _columns(rows, ends[0], ends[1], distances.copy()))
    return Pairs(first, second, distances, _origin=PairOrigin(noun, rows.shape, index))


def _columns(rows: Population, askers: Array, found: Array, distances: Array) -> Columns:
    """Return the columns of the hits `found`, each of which is a neighbour of one of `askers`."""
    known = found != NOBODY
    columns = rows.columns(np.where(known, rows.ids[found], NOBODY), known)
    columns["distances"] = distances
    columns["flat"] = ~known | rows.flat[askers] | rows.flat[found]
    return columns


def _hits(rows: Population, columns: Columns) -> Hits:
    scale = correlation_scale(rows.shape, rows.view.settings.normalize)
    no_queries = np.empty((0, rows.shape.points))
    return make_hits(columns, {}, scale, Origin(_no_picture, no_queries, rows.shape))


def _no_picture() -> PictureSource:
    raise InputError(
        "these hits have no query to be drawn under. Use the plot() of motifs() or discords(), or "
        "draw `distances` with matplotlib."
    )
