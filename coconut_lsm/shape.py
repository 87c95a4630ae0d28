"""Private: the shape of a row."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Shape:
    """`length` is the span of normalising and the axis of DTW. A row stores `points` values."""

    length: int
    channels: int = 1

    @property
    def points(self) -> int:
        return self.length * self.channels
