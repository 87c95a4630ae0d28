"""The reference for the encoder in native/fitted.hpp. kernels/cell_tables.py has the bound."""

import numpy as np

from .. import arithmetic
from ..layout import BASIS_UNIT, UNBOUNDED, Array, Columns, to_blocks


def products(rows: Array, columns: Array) -> Array:
    """Return the dot products of integer vectors, shaped (columns, rows).

    Float64 holds these sums exactly. This avoids BLAS, whose threads can make a fork hang.
    """
    return np.asarray(np.einsum("ij,kj->ki", rows.astype("f8"), columns.astype("f8")))


def terms_of_sketches(columns: Columns, vectors: Array, points: int) -> Array:
    """Project the sketches in `columns` on stored vectors. The result is shaped (vectors, rows)."""
    base, scale, _, _ = arithmetic.sketch_headers(columns["fine"]).T
    steps = arithmetic.sketch_steps(columns["coarse"], columns["fine"])
    vector_sums = vectors[:, :points].sum(axis=1, keepdims=True) / BASIS_UNIT
    return np.asarray(base * vector_sums + scale / BASIS_UNIT * products(steps, vectors))


def compute_cells(columns: Columns, points: int) -> Array:
    """Return the cells of the sketches in `columns`: all blocks of one slice after another."""
    coarse, fine = columns["coarse"], columns["fine"]
    _, _, error, squared_rest = arithmetic.sketch_headers(fine).T
    bounded = arithmetic.has_full_norm(coarse) & (error <= columns["fitted_error"][0])
    slices = []
    for vectors, edges in zip(columns["fitted_basis"], columns["fitted_edges"], strict=True):
        terms = terms_of_sketches(columns, vectors, points)
        for term in terms:
            squared_rest = squared_rest - term * term
        values = np.vstack([terms, squared_rest]).astype("f4")
        cells = (values[:, None] >= edges[:, :, None]).sum(axis=1).astype("u1")
        cells[-1, ~bounded] = UNBOUNDED
        slices.append(to_blocks((cells[0::2] | cells[1::2] << 4).T))
    return np.concatenate(slices)
