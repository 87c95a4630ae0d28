"""The reference for native/shape.hpp. A row holds one whole channel after another."""

from dataclasses import dataclass

import numpy as np

from .. import arithmetic
from ..layout import Array, grid_step


@dataclass(frozen=True)
class RowShape:
    length: int
    channels: int
    normalize: bool

    def split_channels(self, rows: Array) -> Array:
        """Reshape (rows, points) to (rows, channels, length)."""
        return rows.reshape(len(rows), self.channels, self.length)

    def standardize(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return the rows as they are summarised, their moments, and which channels are flat.

        An index that does not normalise still summarises shapes. It normalises each row as one
        series, keeps the moments that were taken out, and counts no channel as flat.
        """
        if not self.normalize:
            values, moments = arithmetic.normalize(rows)
            return values, moments, np.zeros((len(rows), self.channels), bool)
        values, moments = arithmetic.normalize(rows.reshape(-1, self.length))
        flat = (moments[:, 1] == 0).reshape(len(rows), self.channels)
        return values.reshape(rows.shape), np.tile([0.0, 1.0], (len(rows), 1)), flat


@dataclass(frozen=True)
class Basis:
    """The orthonormal vectors of a summary, applied to each group of neighbouring channels."""

    vectors: Array  # (terms, length)
    groups: int
    shape: RowShape

    @property
    def step(self) -> float:
        return grid_step(self.shape.length, len(self.vectors))

    def project(self, rows: Array) -> Array:
        """Return the summary of each row, before it is rounded to codes."""
        return np.asarray(self._sum_groups(rows) @ self.vectors.T).reshape(len(rows), -1)

    def project_range(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the least and the greatest summary values of any series between two rows."""
        from_low, from_high = (
            self._sum_groups(side[None])[0, :, None] * self.vectors for side in (low, high)
        )
        least = np.minimum(from_low, from_high).sum(2).ravel()
        greatest = np.maximum(from_low, from_high).sum(2).ravel()
        return least, greatest

    def encode(self, standardized: Array) -> Array:
        """Return the codes of each row."""
        return np.asarray(np.clip(self.project(standardized) / self.step + 128, 0, 255), np.uint8)

    def _sum_groups(self, rows: Array) -> Array:
        """Sum each group's channels, as (rows, groups, length), keeping the basis orthonormal."""
        edges = np.arange(self.groups + 1) * self.shape.channels // self.groups
        sums = np.add.reduceat(self.shape.split_channels(rows), edges[:-1], axis=1)
        return np.asarray(sums / np.sqrt(np.diff(edges))[:, None])
