"""The reference for native/details.hpp."""

import numpy as np

from .. import arithmetic
from ..layout import (
    BASIS_UNIT,
    DETAIL_ERROR_UNIT,
    DETAIL_HEADER_BYTES,
    DETAIL_REST_UNIT,
    MAX_SKEW,
    UNBOUNDED_DETAIL,
    Array,
    Columns,
)
from .fitted import terms_of_sketches
from .run import ReferenceRun

# A row's scale is stored as the last four bits of a float32's exponent, and the first four of its
# mantissa. Code 0 stands for 2^-8.
_SCALE_SHIFT = 19
_LEAST_SCALE = (127 - 8) << 4


def _scales(codes: Array) -> Array:
    return np.asarray((codes.astype(np.int32) + _LEAST_SCALE) << _SCALE_SHIFT).view(np.float32)


def encode(columns: Columns, points: int) -> Array:
    """Return the details of the sketches in `columns`. They match the compiled ones to the bit."""
    widths = columns["detail_widths"]
    _, _, error, squared_rest = arithmetic.sketch_headers(columns["fine"]).T
    terms = terms_of_sketches(columns, columns["detail_basis"], points)
    for term in terms:
        squared_rest = squared_rest - term * term
    values = terms[-len(widths) :].astype(np.float32).T * (1 / widths)
    least_scales = np.abs(values).max(axis=1) / np.float32(8)
    scale_codes = (least_scales.view(np.int32) >> _SCALE_SHIFT) + 1 - _LEAST_SCALE
    scale_codes = scale_codes.clip(0, UNBOUNDED_DETAIL)
    cells = (values * (1 / _scales(scale_codes))[:, None] + np.float32(8)).clip(0, 15).astype("u1")
    norm = np.sqrt(points)
    rest_codes = np.minimum(255, np.sqrt(np.maximum(0, squared_rest)) / (DETAIL_REST_UNIT * norm))
    error_codes = np.minimum(255, error / (DETAIL_ERROR_UNIT * norm) + 1)
    header = np.stack([scale_codes, rest_codes, error_codes], axis=1).astype("u1")
    return np.hstack([cells[:, 0::2] | cells[:, 1::2] << 4, header])


def lower_bounds(run: ReferenceRun, rows: Array, query: Array, summary_gaps: Array) -> Array:
    """Bound the distances from a normalised query to some rows, given their summaries' gaps."""
    points = len(query)
    basis = run.take_all("detail_basis")[:, :points] / BASIS_UNIT
    widths = run.take_all("detail_widths")
    stored = run.take("details", rows)
    packed = stored[:, :-DETAIL_HEADER_BYTES]
    scale_codes, rest_codes, error_codes = stored[:, -DETAIL_HEADER_BYTES:].T.astype(int)
    cells = np.stack([packed & 15, packed >> 4], axis=2).reshape(len(rows), len(widths))

    terms = np.einsum("ij,j->i", basis, query)
    cell_widths = _scales(scale_codes)[:, None] * widths.astype(np.float64)
    to_middles = np.abs(terms[-len(widths) :] - (cells - 7.5) * cell_widths)
    squared_gaps = np.square(np.maximum(0, to_middles - 0.501 * cell_widths)).sum(axis=1)

    skew = 1.2 * MAX_SKEW
    slack = np.array([[-skew], [skew]]) * points
    row_rests = (rest_codes + np.array([[0], [1]])) * DETAIL_REST_UNIT * np.sqrt(points)
    row_least, row_most = np.sqrt(np.maximum(0, row_rests**2 + slack))
    least, most = np.sqrt(np.maximum(0, np.square(query).sum() - np.square(terms).sum() + slack))
    squared_gaps += np.maximum(0, np.maximum(row_least - most, least - row_most)) ** 2

    errors = (error_codes * DETAIL_ERROR_UNIT + 1e-5) * np.sqrt(points) * (1 + skew)
    gaps = np.maximum(0, np.sqrt(squared_gaps) - errors)
    gaps[(scale_codes == UNBOUNDED_DETAIL) | (error_codes == UNBOUNDED_DETAIL)] = 0
    rounding = 0.5 / BASIS_UNIT * np.sqrt((len(basis) - len(widths)) * points)
    return np.asarray(np.hypot(summary_gaps, gaps) / (1 + skew + rounding))
