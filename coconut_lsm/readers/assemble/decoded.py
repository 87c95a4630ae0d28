"""From the rows that a format holds to batches: lengths, missing values and recordings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..batch import Array
from .sample_times import sample_time

Place = Callable[[int, int | None], str]


@dataclass(frozen=True)
class Rows:
    """Series as the file has them: perhaps of several lengths, perhaps with NaN.

    A series of several channels is `(channels, length)`.
    `place(row, position)` says where a value is in the file, or the row if position is None.
    """

    values: Array | Sequence[Array]
    place: Place
    labels: list[str] | None = None
    times: Array | None = None
    ids: Array | None = None


@dataclass(frozen=True)
class SignalChunk:
    """The next samples of one signal. `place(position)` says where one is in the file.

    The shape of `values`, and the clock, are as in `Batch`.
    """

    name: str
    values: Array
    place: Callable[[int], str]
    start: np.datetime64 | None = None
    rate: float | None = None
    times: Array | None = None
    offset: int | None = None

    @classmethod
    def counted(
        cls,
        name: str,
        values: Array,
        first: int,
        origin: int | None = None,
        rate: float | None = None,
    ) -> "SignalChunk":
        """Make a piece of a file that has no lines, `first` samples into its signal.

        `origin` is the time of the signal's first sample, in nanoseconds.
        """
        start = None if origin is None or rate is None else sample_time(origin, first, rate)
        return cls(name, values, lambda position: f"position {first + position}", start, rate)


def stacked(channels: Sequence[Array]) -> Array:
    """Give one channel as it is, and several as rows, with the shorter padded with NaN."""
    if len(channels) == 1:
        return channels[0]
    if len(set(map(len, channels))) == 1:
        return np.stack(channels)
    padded = np.full((len(channels), max(map(len, channels))), np.nan)
    for row, channel in zip(padded, channels, strict=True):
        row[: len(channel)] = channel
    return padded
