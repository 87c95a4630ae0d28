"""The reference for native/fitted.hpp."""

import numpy as np

from ..layout import (
    BASIS_UNIT,
    BLOCK,
    MOST_SKEW,
    SLICE_TERMS,
    TERMS,
    UNBOUNDED,
    Array,
    Columns,
    to_blocks,
)
from .run import KernelRun


def products(rows: Array, columns: Array) -> Array:
    """(columns, rows). Float64 holds these sums exactly; BLAS could hang a fork meanwhile."""
    return np.asarray(np.einsum("ij,kj->ki", rows.astype("f8"), columns.astype("f8")))


def cells_of(columns: Columns, points: int) -> Array:
    basis, high, low = columns["fitted_basis"], columns["coarse"], columns["fine"]
    base, scale, error, rest = np.ascontiguousarray(low[:, :TERMS]).view("f4").astype("f8").T
    on_sphere = np.ascontiguousarray(high[:, :TERMS]).view("f4")[:, 1] > 0
    high, low = high[:, TERMS:], low[:, TERMS:]
    steps = np.hstack([high << 4 | low & 15, high & 0xF0 | low >> 4])
    slices = []
    for vectors, edges in zip(basis, columns["fitted_edges"], strict=True):
        sums = vectors[:, :points].sum(axis=1, keepdims=True) / BASIS_UNIT
        terms = base * sums + scale / BASIS_UNIT * products(steps, vectors)
        for term in terms:
            rest = rest - term * term
        values = np.vstack([terms, rest]).astype("f4")
        cells = (values[:, None] >= edges[:, :, None]).sum(axis=1).astype("u1")
        cells[-1, ~(on_sphere & (error <= columns["fitted_error"][0]))] = UNBOUNDED
        slices.append(to_blocks((cells[0::2] | cells[1::2] << 4).T))
    return np.concatenate(slices)


class CellTables:
    """One query's squared gap to every cell of a run. It is not stretched, and not rounded."""

    def __init__(self, run: KernelRun, query: Array) -> None:
        slices = np.arange(len(run.columns["fitted_basis"]))
        basis = run.take("fitted_basis", slices)[:, :, : len(query)] / BASIS_UNIT
        edges, terms = run.take("fitted_edges", slices).astype("f8"), basis @ query
        rests = query @ query - np.cumsum((terms * terms).sum(axis=1))
        values = np.column_stack([terms, rests])[:, :, None]
        ends = np.pad(edges, [(0, 0), (0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
        sides = [ends[:, :, :-1].copy(), ends[:, :, 1:].copy(), values.copy(), values.copy()]
        slack = 1.2 * MOST_SKEW * len(query)
        for side, sign in zip(sides, (-1, 1, -1, 1), strict=True):
            side[:, -1] = np.sqrt(np.maximum(0, side[:, -1] + sign * slack))
        low, high, least, most = sides
        self._run, self._squares = run, np.maximum(0, np.maximum(low - most, least - high)) ** 2
        self._error = float(run.take("fitted_error", slices[:1])[0]) + 1e-5 * len(query) ** 0.5

    def within(self, rows: Array, limit: float) -> Array:
        """Those of the rows that may be within `limit`."""
        run, sums, terms = self._run, np.zeros(len(rows)), np.arange(SLICE_TERMS + 1)
        most = (limit + self._error) ** 2 * (1 + 1.2 * MOST_SKEW)
        for number, squares in enumerate(self._squares):
            blocks = number * len(run.columns["codes"]) + rows // BLOCK
            run.take("fitted_cells", np.unique(blocks))
            pairs = run.columns["fitted_cells"][blocks, :, rows % BLOCK]
            cells = np.stack([pairs & 15, pairs >> 4], axis=2).reshape(len(rows), len(terms))
            gaps = squares[terms, cells]
            sums += gaps[:, :-1].sum(axis=1)
            near = (sums + gaps[:, -1] <= most) | (cells[:, -1] == UNBOUNDED)
            rows, sums = rows[near], sums[near]
        return rows
