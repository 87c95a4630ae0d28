"""Private: the shape of a row."""

import functools
from dataclasses import dataclass


@dataclass(frozen=True)
class Shape:
    """`length` is the span of normalising and the axis of DTW. A row stores `points` values."""

    length: int
    channels: int = 1

    @functools.cached_property
    def points(self) -> int:
        return self.length * self.channels

    @property
    def array_shape(self) -> tuple[int, ...]:
        """The array shape in which callers give and get one row."""
        return (self.length,) if self.channels == 1 else (self.channels, self.length)
