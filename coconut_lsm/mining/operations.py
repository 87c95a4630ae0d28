"""Computes the results of `neighbors`, `motifs` and `discords`, for series and for windows."""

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
from .profile import Profile, Progress
from .rows import NO_NEIGHBOR, MinedRows, positions_in

_BYTES_PER_NEIGHBOR = 64  # in the result, together with the profile that it is made from


def check_arguments(k: Any, progress: Any) -> int:
    """Check the arguments that all three methods have, and return `k` as an int."""
    if progress is not None and not callable(progress):
        raise InputError(
            f"progress must be a function of (done, total), not {inputs.shown(progress)}."
        )
    return inputs.whole("k", k, 1)


def neighbors(rows: MinedRows, k: int, progress: Progress | None) -> Hits:
    row_count, result_rows_of = rows.result_layout()
    k = min(k, rows.size - 1)
    physical_memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if row_count * k * _BYTES_PER_NEIGHBOR > physical_memory:
        raise InputError(
            f"the result would have {row_count:,} rows of {k:,}: too many for memory. Offsets in "
            "gaps, and those that expired, have rows too. motifs and discords need no such room."
        )
    profile = Profile(rows, k, progress)
    profile.search_all()
    batches = list(rows.workspace.batches(rows.size, k * _BYTES_PER_NEIGHBOR))
    # The result leaves out the columns in which no row has a neighbour.
    k = max(int((profile.neighbors[batch] != NO_NEIGHBOR).any(axis=0).sum()) for batch in batches)

    # Every entry starts as a missing neighbour, which is what an offset without a window keeps.
    missing = _columns(rows, np.zeros(1, np.int64), np.array([NO_NEIGHBOR]), np.array([math.inf]))
    result = {name: np.full((row_count, k), value) for name, value in missing.items()}
    for batch in batches:
        positions = positions_in(batch)
        found = profile.neighbors[batch, :k].ravel()
        distances = profile.distances[batch, :k].ravel()
        result_rows = result_rows_of(positions)
        for name, values in _columns(rows, positions.repeat(k), found, distances).items():
            result[name][result_rows] = values.reshape(-1, k)
    profile.report(rows.size)
    return _hits(rows, result)


def motifs(
    rows: MinedRows, k: int, progress: Progress | None, source: Callable[[], PictureSource]
) -> Pairs:
    ends, distances = _choose_pairs(rows, ranking.motifs, k, progress)
    lower_first = np.sort(ends, axis=0)
    return _make_pairs(rows, lower_first, distances, PairOrigin("motif", rows.shape, source))


def discords(
    rows: MinedRows, k: int, progress: Progress | None, source: Callable[[], PictureSource]
) -> Pairs:
    ends, distances = _choose_pairs(rows, ranking.discords, k, progress)
    return _make_pairs(rows, ends, distances, PairOrigin("discord", rows.shape, source))


def _choose_pairs(
    rows: MinedRows, choose: Callable[[Profile, int], list[int]], k: int, progress: Progress | None
) -> tuple[Array, Array]:
    """Return the ends and the distances of the pairs that `choose` selects.

    The ends have the shape (2, pairs): the positions of the chosen rows, and of their neighbours.
    """
    if rows.size < 2:  # The index has more rows, but they are flat.
        return np.empty((2, 0), np.int64), np.empty(0)
    profile = Profile(rows, 1, progress)
    chosen = np.array(choose(profile, min(k, rows.size)), np.int64)
    profile.report(rows.size)
    return np.stack([chosen, profile.neighbors[chosen, 0]]), profile.distances[chosen, 0]


def _make_pairs(rows: MinedRows, ends: Array, distances: Array, origin: PairOrigin) -> Pairs:
    first = _hits(rows, _columns(rows, ends[1], ends[0], distances.copy()))
    second = _hits(rows, _columns(rows, ends[0], ends[1], distances.copy()))
    return Pairs(first, second, distances, _origin=origin)


def _columns(rows: MinedRows, queries: Array, found: Array, distances: Array) -> Columns:
    """Return the columns of hits. Row `found[i]` is a neighbour of row `queries[i]`."""
    exists = found != NO_NEIGHBOR
    columns = rows.columns(np.where(exists, rows.ids[found], NO_NEIGHBOR), exists)
    columns["distances"] = distances
    columns["flat"] = ~exists | rows.flat[queries] | rows.flat[found]
    return columns


def _hits(rows: MinedRows, columns: Columns) -> Hits:
    scale = correlation_scale(rows.shape, rows.view.settings.normalize)
    no_queries = np.empty((0, rows.shape.points))
    return make_hits(columns, {}, scale, Origin(_refuse_to_plot, no_queries, rows.shape))


def _refuse_to_plot() -> PictureSource:
    raise InputError(
        "these hits have no query to be drawn under. Use the plot() of motifs() or discords(), or "
        "draw `distances` with matplotlib."
    )
