"""An array in a file that is read one slice at a time, and views of it that read nothing yet."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..batch import BATCH_BYTES, Array

Slices = tuple[slice, ...]


@dataclass(frozen=True)
class LazyArray:
    """An array that is read on demand.

    Attributes:
        read: reads part of the array, given one slice per axis.
        unsupported: a description of the content, if it is neither plain numbers nor text.
        rate: the sample rate that the array's attributes in the file give, if any.
        time_axis: the axis that its attributes mark as time, if any.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Slices], Array]
    unsupported: str | None = None
    rate: float | None = None
    time_axis: int | None = None

    @classmethod
    def in_memory(cls, array: Array) -> "LazyArray":
        return cls(array.shape, array.dtype, array.__getitem__)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def read_all(self) -> Array:
        return self.read((slice(None),) * len(self.shape))

    def blocks(self, axis: int = 0) -> Iterator[Array]:
        """Read the array in slices along an axis, each of about `BATCH_BYTES` as float64."""
        values_per_step = self.size // max(self.shape[axis], 1)
        step = max(1, BATCH_BYTES // (8 * max(values_per_step, 1)))
        slices = [slice(None)] * len(self.shape)
        for start in range(0, self.shape[axis], step):
            slices[axis] = slice(start, start + step)
            yield self.read(tuple(slices))

    def transposed(self) -> "LazyArray":
        return replace(self, shape=self.shape[::-1], read=lambda slices: self.read(slices[::-1]).T)

    def squeezed(self) -> "LazyArray":
        """Turn a matrix with a single row or column into a vector. Other arrays do not change."""
        if len(self.shape) != 2 or 1 not in self.shape:
            return self
        row = self if self.shape[0] == 1 else self.transposed()
        return replace(
            self, shape=row.shape[1:], read=lambda slices: row.read((slice(1), *slices))[0]
        )

    def with_axis_last(self, axis: int) -> "LazyArray":
        order = [other for other in range(len(self.shape)) if other != axis] + [axis]

        def read(slices: Slices) -> Array:
            return self.read((*slices[:axis], slices[-1], *slices[axis:-1])).transpose(order)

        return replace(self, shape=tuple(self.shape[other] for other in order), read=read)

    def as_matrix(self) -> "LazyArray":
        """Merge all axes but the last, as `reshape(-1, shape[-1])` would."""
        *outer_shape, rows_per_plane, length = self.shape
        row_count = math.prod(outer_shape) * rows_per_plane

        def read(slices: Slices) -> Array:
            # A plane is the matrix of the last two axes. The rows asked for may span several.
            start, stop, _ = slices[0].indices(row_count)
            parts = []
            for plane in range(start // rows_per_plane, -(-stop // rows_per_plane)):
                outer = [slice(index, index + 1) for index in np.unravel_index(plane, outer_shape)]
                first_row = plane * rows_per_plane
                rows = slice(max(start - first_row, 0), stop - first_row)
                part = self.read((*outer, rows, slices[1]))
                parts.append(part.reshape(part.shape[-2:]))
            return np.concatenate(parts)

        return replace(self, shape=(row_count, length), read=read)

    def with_nan_for(self, markers: list[Any]) -> "LazyArray":
        """Replace each of these missing-value markers with NaN."""
        if not markers:
            return self
        if self.dtype.kind == "f":
            # Round the markers as the stored values were. A float32 holds 1e20 only roughly.
            with np.errstate(over="ignore"):
                markers = list(np.array(markers).astype(self.dtype))
        dtype = np.promote_types(self.dtype, np.float32)

        def read(slices: Slices) -> Array:
            values = self.read(slices)
            return np.where(np.isin(values, markers), np.nan, values.astype(dtype))

        return replace(self, dtype=dtype, read=read)
