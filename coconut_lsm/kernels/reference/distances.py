"""The reference for native/distances.hpp."""

import numpy as np

from .. import arithmetic
from ..layout import Array
from .shape import RowShape


class Distances:
    """Measures the exact distances from one query to rows.

    Attributes:
        standardized: the query as summaries and sketches describe it.
        values: the query as it is compared. It is normalised only if the index normalises.
        low, high: the DTW envelope of `values`. With a band of 0, both equal `values`.
    """

    def __init__(self, shape: RowShape, query: Array, band: int, skip_flat: bool) -> None:
        self._shape = shape
        self._band = band
        self._skip_flat = skip_flat
        standardized, _, flat = shape.standardize(query[None])
        self.standardized = standardized[0]
        self._flat = flat[0]
        self.values = self.standardized if shape.normalize else query
        self._channels = shape.split_channels(self.values[None])[0]
        envelopes = [arithmetic.dtw_envelope(channel, band) for channel in self._channels]
        self.low, self.high = np.concatenate(envelopes, axis=1)

    def measure(self, rows: Array, limit: float) -> tuple[Array, Array]:
        """Return each row's distance, and whether the row or the query has a flat channel.

        The distance is NaN for a row that `skip_flat` leaves out. It may also be NaN for a row
        beyond the limit.
        """
        shape = self._shape
        wanted = np.ones(len(rows), bool)
        if self._skip_flat:
            channels = shape.split_channels(rows)
            wanted = ~(channels == channels[..., :1]).all(axis=2).any(axis=1)
        flat = np.zeros((len(rows), shape.channels), bool)
        if shape.normalize:
            rows, _, flat = shape.standardize(rows)
        flat_in_either = flat | self._flat
        squares = np.full(len(rows), np.nan)

        # Warping changes nothing if every channel is flat in the row or in the query.
        euclidean = wanted & flat_in_either.all(axis=1) if self._band else wanted
        # All varied channels are at the squared distance `length` from a flat one. Rounding must
        # not break that tie, so such a channel is left out of the sum and added exactly.
        left_out = flat_in_either.repeat(shape.length, axis=1)
        gaps = np.where(left_out, 0, rows - self.values)[euclidean]
        exact_part = (flat != self._flat).sum(axis=1) * shape.length
        squares[euclidean] = arithmetic.striped_sum(gaps * gaps) + exact_part[euclidean]

        warped = wanted & ~euclidean
        if warped.any():
            lb_keogh = arithmetic.box_gap(rows, rows, self.low, self.high)
            warped &= lb_keogh <= limit
            candidates = shape.split_channels(rows[warped])
            squares[warped] = arithmetic.squared_dtw(candidates, self._channels, self._band)
        return np.sqrt(squares), euclidean & flat_in_either.any(axis=1)
