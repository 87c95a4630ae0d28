"""The reference for native/shape.hpp. A row is one channel after another."""

from dataclasses import dataclass

import numpy as np

from .. import arithmetic
from ..layout import Array, grid_step


@dataclass(frozen=True)
class KernelShape:
    length: int
    channels: int
    normalize: bool

    def split(self, rows: Array) -> Array:
        return rows.reshape(len(rows), self.channels, self.length)

    def standardize(self, rows: Array) -> tuple[Array, Array, Array]:
        """The rows as they are summarised, their moments, and which of their channels are flat.

        An index that does not normalise takes a row as one series, and counts nothing as flat.
        """
        if not self.normalize:
            return *arithmetic.normalize(rows), np.zeros((len(rows), self.channels), bool)
        values, moments = arithmetic.normalize(rows.reshape(-1, self.length))
        flat = (moments[:, 1] == 0).reshape(len(rows), self.channels)
        return values.reshape(rows.shape), np.tile([0.0, 1.0], (len(rows), 1)), flat


@dataclass(frozen=True)
class Basis:
    """Orthonormal `terms`, applied to each of some groups of neighbouring channels."""

    terms: Array
    groups: int
    shape: KernelShape

    @property
    def step(self) -> float:
        return grid_step(self.shape.length, len(self.terms))

    def grouped(self, rows: Array) -> Array:
        """(rows, groups, length): the sum of each group, scaled to keep the basis orthonormal."""
        edges = np.arange(self.groups + 1) * self.shape.channels // self.groups
        sums = np.add.reduceat(self.shape.split(rows), edges[:-1], axis=1)
        return np.asarray(sums / np.sqrt(np.diff(edges))[:, None])

    def project(self, rows: Array) -> Array:
        return np.asarray(self.grouped(rows) @ self.terms.T).reshape(len(rows), -1)

    def encode(self, standardized: Array) -> Array:
        return np.asarray(np.clip(self.project(standardized) / self.step + 128, 0, 255), np.uint8)
