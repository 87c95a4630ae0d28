"""The reference for native/distances.hpp."""

import numpy as np

from .. import arithmetic
from ..layout import Array
from .shape import KernelShape


class Distances:
    """From one query, as it is compared (`values`), and with its DTW envelope."""

    def __init__(self, shape: KernelShape, query: Array, band: int, skip_flat: bool) -> None:
        self._shape, self._band, self._skip_flat = shape, band, skip_flat
        standardized, _, flat = shape.standardize(query[None])
        self.standardized, self._flat = standardized[0], flat[0]
        self.values = self.standardized if shape.normalize else query
        sides = [arithmetic.envelope(one, band) for one in shape.split(self.values[None])[0]]
        self.low, self.high = (np.concatenate(side) for side in zip(*sides, strict=True))

    def to(self, rows: Array, limit: float) -> tuple[Array, Array]:
        """NaN for a row that is left out, and perhaps for one beyond the limit.

        Also says which rows, or the query, have a flat channel.
        """
        shape, squares = self._shape, np.full(len(rows), np.nan)
        given, flat = shape.split(rows), np.zeros((len(rows), shape.channels), bool)
        wanted = ~((given == given[..., :1]).all(axis=2).any(axis=1) & self._skip_flat)
        if shape.normalize:
            rows, _, flat = shape.standardize(rows)
        either = flat | self._flat
        direct = wanted & (either.all(axis=1) | (not self._band))
        # Against a flat channel all others tie, and rounding must not decide their order.
        gaps = np.where(either.repeat(shape.length, axis=1), 0, rows - self.values)[direct]
        tied = (flat != self._flat).sum(axis=1) * shape.length
        squares[direct] = arithmetic.striped_sum(gaps * gaps) + tied[direct]
        if (warped := wanted & ~direct).any():
            warped &= arithmetic.box_gap(rows, rows, self.low, self.high) <= limit
            query = shape.split(self.values[None])[0]
            squares[warped] = arithmetic.warp(shape.split(rows[warped]), query, self._band)
        return np.sqrt(squares), direct & either.any(axis=1)
