"""Private: the shape of a row."""

import functools
from dataclasses import dataclass


@dataclass(frozen=True)
class Shape:
    """A row has `channels` channels of `length` points each, stored one channel after another.

    Each channel is normalised by itself, and DTW warps along the length.
    """

    length: int
    channels: int = 1

    @functools.cached_property
    def points(self) -> int:
        """The number of values in a row, over all its channels."""
        return self.length * self.channels

    @property
    def array_shape(self) -> tuple[int, ...]:
        """The shape of the array in which callers pass and receive one row."""
        return (self.length,) if self.channels == 1 else (self.channels, self.length)
