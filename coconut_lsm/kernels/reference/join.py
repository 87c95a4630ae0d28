"""The reference for native/join.hpp. It measures every pair."""

import numpy as np

from .. import arithmetic
from ..layout import Array
from ..requests import JoinRequest
from .run import read_windows
from .shape import RowShape

_STEP_VALUES = 1 << 18  # About this many values are compared at a time.
_STEP_WINDOWS = 256  # The table of pairs is computed in squares with this many windows per side.


def pair_distances(shape: RowShape, rows: Array, pairs: Array) -> Array:
    """Return the distance of each pair of rows. It equals that of a search, to the last bit."""
    standardized, _, flat = shape.standardize(rows)
    values = standardized if shape.normalize else rows
    distances = np.empty(len(pairs))
    step = max(1, _STEP_VALUES // rows.shape[1])
    for start in range(0, len(pairs), step):
        a, b = pairs[start : start + step].T
        flat_in_one = flat[a] != flat[b]
        gaps = np.where(flat_in_one.repeat(shape.length, axis=1), 0, values[a] - values[b])
        squares = arithmetic.striped_sum(gaps * gaps) + flat_in_one.sum(axis=1) * shape.length
        distances[start : start + step] = np.sqrt(squares)
    return distances


def join(shape: RowShape, request: JoinRequest) -> None:
    rows_begin, rows_end = request.rows
    columns_begin, columns_end = request.columns
    for first_row in range(rows_begin, rows_end, _STEP_WINDOWS):
        rows = np.arange(first_row, min(first_row + _STEP_WINDOWS, rows_end))
        for first_column in range(max(first_row, columns_begin), columns_end, _STEP_WINDOWS):
            columns = np.arange(first_column, min(first_column + _STEP_WINDOWS, columns_end))
            table = _distance_table(shape, request, rows, columns)
            _offer(request, rows, columns, table)
            if first_row != first_column:
                _offer(request, columns, rows, table.T)


def _distance_table(shape: RowShape, request: JoinRequest, rows: Array, columns: Array) -> Array:
    """Return the distances as (rows, columns). A pair within the exclusion zone gets infinity."""
    row_ids, column_ids = request.ids[rows], request.ids[columns]
    windows = read_windows(request.samples, np.concatenate([row_ids, column_ids]), shape.length)
    allowed = np.abs(row_ids[:, None] - column_ids) > request.exclusion
    pairs = np.argwhere(allowed) + np.array([0, len(rows)])
    table = np.full(allowed.shape, np.inf)
    table[allowed] = pair_distances(shape, windows, pairs)
    return table


def _offer(request: JoinRequest, rows: Array, columns: Array, table: Array) -> None:
    """Merge the columns into each row's nearest neighbours."""
    k = request.distances.shape[1]
    distances = np.hstack([request.distances[rows], table])
    positions = np.hstack([request.neighbors[rows], np.where(np.isinf(table), -1, columns)])
    nearest = np.lexsort((positions, distances))[:, :k]
    request.distances[rows] = np.take_along_axis(distances, nearest, 1)
    request.neighbors[rows] = np.take_along_axis(positions, nearest, 1)
