"""The reference for native/join.hpp: it measures every pair."""

import numpy as np

from .. import arithmetic
from ..layout import Array
from ..requests import JoinRequest
from .run import read_windows
from .shape import KernelShape

_STEP_VALUES = 1 << 18


def pair_distances(shape: KernelShape, rows: Array, pairs: Array) -> Array:
    """With the bits that a search gives."""
    ready, _, flat = shape.standardize(rows)
    ready = ready if shape.normalize else rows
    distances, step = np.empty(len(pairs)), max(1, _STEP_VALUES // rows.shape[1])
    for start in range(0, len(pairs), step):
        a, b = pairs[start : start + step].T
        one = flat[a] != flat[b]
        gaps = np.where(one.repeat(shape.length, axis=1), 0, ready[a] - ready[b])
        squares = arithmetic.striped_sum(gaps * gaps) + one.sum(axis=1) * shape.length
        distances[start : start + step] = np.sqrt(squares)
    return distances


def join(shape: KernelShape, request: JoinRequest) -> None:
    step = 256
    for row in range(*request.rows, step):
        rows = np.arange(row, min(row + step, request.rows[1]))
        for column in range(max(row, request.columns[0]), request.columns[1], step):
            columns = np.arange(column, min(column + step, request.columns[1]))
            table = _table(shape, request, rows, columns)
            _offer(request, rows, columns, table)
            if row != column:
                _offer(request, columns, rows, table.T)


def _table(shape: KernelShape, request: JoinRequest, rows: Array, columns: Array) -> Array:
    down, across = request.ids[rows], request.ids[columns]
    windows = read_windows(request.samples, np.concatenate([down, across]), shape.length)
    apart = np.abs(down[:, None] - across) > request.exclusion
    table = np.full(apart.shape, np.inf)
    table[apart] = pair_distances(shape, windows, np.argwhere(apart) + np.array([0, len(rows)]))
    return table


def _offer(request: JoinRequest, rows: Array, columns: Array, table: Array) -> None:
    distances = np.hstack([request.distances[rows], table])
    places = np.hstack([request.neighbors[rows], np.where(np.isinf(table), -1, columns)])
    nearest = np.lexsort((places, distances))[:, : request.distances.shape[1]]
    request.distances[rows] = np.take_along_axis(distances, nearest, 1)
    request.neighbors[rows] = np.take_along_axis(places, nearest, 1)
