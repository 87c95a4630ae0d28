"""The samples of recordings.

A sample's id is its recording's number and its offset; a window's id is that of its first sample.
A run holds one strip for each recording that grew in its time: the new samples, after the
`length - 1` before them. Each of its windows is therefore one slice of one strip.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.layout import OFFSET_BITS, Array
from ..storage.run import NO_STRIPS, SCAN_ROWS, Run
from ..storage.run_writer import Samples


@dataclass(frozen=True)
class Recording:
    name: str
    size: int
    dtype: str


def read_samples(runs: Sequence[Run], first: int, end: int) -> list[Array]:
    """The samples with ids in [first, end), in pieces. `runs` go from oldest to newest."""
    pieces = []
    for run in reversed(runs):
        if first >= end:
            break
        place = int(np.searchsorted(run.strips[:, 0], end)) - 1
        if place >= 0:
            begin, count, start = run.strips[place].tolist()
            if begin + count >= end:
                low = max(first, begin)
                pieces.append(run.read("samples", start + low - begin, start + end - begin))
                end = low
    return pieces[::-1]


def joined(runs: Sequence[Run], recordings: Mapping[int, Recording]) -> Samples:
    """One strip a recording for runs that are neighbours, less the recordings that were deleted."""
    spans: dict[int, list[int]] = {}
    for run in runs:
        for first, count, _ in run.strips.tolist():
            if (number := first >> OFFSET_BITS) in recordings:
                spans.setdefault(number, [first, 0])[1] = first + count
    numbers = sorted(spans)
    dtype: np.dtype[Any] = np.dtype("i1")
    strips = NO_STRIPS
    if numbers:
        dtype = np.result_type(*{recordings[number].dtype for number in numbers})
        first, end = np.array([spans[number] for number in numbers]).T
        strips = np.stack([first, end - first, np.cumsum(end - first) - (end - first)], axis=1)

    def pieces() -> Iterator[Array]:
        for first, end in (spans[number] for number in numbers):
            for at in range(first, end, SCAN_ROWS):
                found = read_samples(runs, at, min(end, at + SCAN_ROWS))
                yield np.concatenate([piece.astype(dtype) for piece in found])

    return Samples(strips, dtype, pieces(), [recordings[number].name for number in numbers])
