"""The reference for native/fitted.hpp."""

import numpy as np

from ..layout import (
    BASIS_UNIT,
    SKETCH_HEADER_BYTES,
    UNBOUNDED,
    Array,
    Columns,
    to_blocks,
)


def products(rows: Array, columns: Array) -> Array:
    """(columns, rows). Float64 holds these sums exactly; BLAS could hang a fork meanwhile."""
    return np.asarray(np.einsum("ij,kj->ki", rows.astype("f8"), columns.astype("f8")))


def cells_of(columns: Columns, points: int) -> Array:
    basis, high, low = columns["fitted_basis"], columns["coarse"], columns["fine"]
    base, scale, error, rest = (
        np.ascontiguousarray(low[:, :SKETCH_HEADER_BYTES]).view("f4").astype("f8").T
    )
    on_sphere = np.ascontiguousarray(high[:, :SKETCH_HEADER_BYTES]).view("f4")[:, 1] > 0
    high, low = high[:, SKETCH_HEADER_BYTES:], low[:, SKETCH_HEADER_BYTES:]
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
