"""The two forms in which a format reader hands over its values: rows, and chunks of a signal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..batch import Array
from .sample_times import sample_time

# Given a row and a position in it, says where that value is in the file, as in "line 3, column 2".
# If the position is None, it says where the row is.
Place = Callable[[int, int | None], str]


@dataclass(frozen=True)
class Rows:
    """Some series as the file has them. They may differ in length, and may hold NaN.

    A series of several channels has the shape `(channels, length)`.
    """

    values: Array | Sequence[Array]
    place: Place
    labels: list[str] | None = None
    times: Array | None = None
    ids: Array | None = None


@dataclass(frozen=True)
class SignalChunk:
    """The next samples of one signal. `place(position)` says where a sample is in the file.

    The shape of `values`, and the fields after `place`, are as in a `Batch` of a recording.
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
        signal_start: int | None = None,
        rate: float | None = None,
    ) -> "SignalChunk":
        """Make a chunk of a file that has no lines, so that errors count its samples instead.

        The chunk begins at sample `first` of its signal. `signal_start` is the time of sample 0, in
        nanoseconds.
        """
        start = None
        if signal_start is not None and rate is not None:
            start = sample_time(signal_start, first, rate)
        return cls(name, values, lambda position: f"position {first + position}", start, rate)


def stacked(channels: Sequence[Array]) -> Array:
    """Stack channels as rows, padding the shorter ones with NaN. A single channel stays 1-D."""
    if len(channels) == 1:
        return channels[0]
    if len(set(map(len, channels))) == 1:
        return np.stack(channels)
    padded = np.full((len(channels), max(map(len, channels))), np.nan)
    for row, channel in zip(padded, channels, strict=True):
        row[: len(channel)] = channel
    return padded


def without_padding(series: Array) -> Array:
    """Drop the positions at the end of a series at which every channel is NaN."""
    present = np.flatnonzero(~np.isnan(np.atleast_2d(series)).all(axis=0))
    length = present[-1] + 1 if len(present) else 0
    return series[..., :length]
