"""The lower bound of the fitted stage, in NumPy. docs/design/fitted.md explains the stage.

The reference search prunes with this bound, and `verify()` uses it to check stored cells.
"""

from collections.abc import Callable

import numpy as np

from .layout import BASIS_UNIT, BLOCK, MAX_SKEW, SLICE_TERMS, UNBOUNDED, Array, Columns

# The share of a squared norm that is allowed for a stored basis that is not quite orthonormal.
_SKEW_ALLOWANCE = 1.2 * MAX_SKEW


class CellTables:
    """The squared gap between one normalised query and every cell of a run's fitted stage.

    Unlike the tables of native/fitted.hpp, these neither scale the query nor round gaps to bytes.
    `take(name, rows)` returns some rows of a column, and verifies the pages that hold them.
    """

    def __init__(self, columns: Columns, take: Callable[[str, Array], Array], query: Array) -> None:
        self._columns = columns
        self._take = take
        slices = np.arange(len(columns["fitted_basis"]))
        basis = take("fitted_basis", slices)[:, :, : len(query)] / BASIS_UNIT
        edges = take("fitted_edges", slices).astype("f8")
        terms = basis @ query
        squared_rests = query @ query - np.cumsum((terms * terms).sum(axis=1))
        values = np.column_stack([terms, squared_rests])[:, :, None]
        edges = np.pad(edges, [(0, 0), (0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
        slack = _SKEW_ALLOWANCE * len(query)
        cell_low = _with_rest_as_norm(edges[:, :, :-1], -slack)
        cell_high = _with_rest_as_norm(edges[:, :, 1:], slack)
        query_low = _with_rest_as_norm(values, -slack)
        query_high = _with_rest_as_norm(values, slack)
        gaps = np.maximum(0, np.maximum(cell_low - query_high, query_low - cell_high))
        self._squared_gaps = gaps**2  # (slices, terms and the rest, cells)
        self._error = float(take("fitted_error", slices[:1])[0]) + 1e-5 * len(query) ** 0.5

    def within(self, rows: Array, limit: float) -> Array:
        """Return the rows whose lower bound does not exceed `limit`."""
        threshold = (limit + self._error) ** 2 * (1 + _SKEW_ALLOWANCE)
        terms = np.arange(SLICE_TERMS + 1)
        sums = np.zeros(len(rows))
        for slice_number, squared_gaps in enumerate(self._squared_gaps):
            blocks = slice_number * len(self._columns["codes"]) + rows // BLOCK
            self._take("fitted_cells", np.unique(blocks))  # Verifies the pages that are read next.
            packed = self._columns["fitted_cells"][blocks, :, rows % BLOCK]
            cells = np.stack([packed & 15, packed >> 4], axis=2).reshape(len(rows), len(terms))
            gaps = squared_gaps[terms, cells]
            sums += gaps[:, :-1].sum(axis=1)
            passing = (sums + gaps[:, -1] <= threshold) | (cells[:, -1] == UNBOUNDED)
            rows = rows[passing]
            sums = sums[passing]
        return rows


def _with_rest_as_norm(values: Array, slack: float) -> Array:
    """Copy the values of each slice. The last is a squared rest: add `slack`, and take its root."""
    values = values.copy()
    values[:, -1] = np.sqrt(np.maximum(0, values[:, -1] + slack))
    return values
