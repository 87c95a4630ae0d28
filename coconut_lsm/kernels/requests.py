"""What the kernels are asked. The bindings in native/ read these fields by name and by place."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .layout import HIGHEST, LOWEST, Array
from .reference.run import KernelRun, SampleRun


class FilteredRun(NamedTuple):
    """A run, and which of its rows may be returned. The bounds are inclusive."""

    run: KernelRun
    excluded: Array | None = None  # a bit for each row
    first_time: int = LOWEST
    last_time: int = HIGHEST
    first_sequence: int = LOWEST
    listed: Array | None = None  # if set, the only rows to visit: int64, ascending, at least one


@dataclass(slots=True)
class Request:
    """The k nearest rows within each query's radius, by distance and then id."""

    sources: tuple[FilteredRun, ...]
    queries: Array  # float64, a row for each
    radii: Array
    k: int
    band: int = 0  # of DTW, in points
    leaves: int = 0  # to read in each run, or 0 for the exact answer
    # Hits may be left out beyond the distance within which `matches` lie over `gap` ids apart.
    matches: int = 0
    gap: int = 0
    threads: int = 1
    skip_flat: bool = False  # leave out rows that have a flat channel
    samples: tuple[SampleRun, ...] = ()  # of windows, oldest first
    budget: float = math.inf  # nanoseconds of work, as it is reckoned, after which it may give up
    epsilon: float = 0.0  # rows beyond the best-so-far over 1 + epsilon may be passed over


@dataclass(slots=True)
class ScanRequest:
    """The k best matches within each query's radius, each over `exclusion` from all before it."""

    samples: tuple[SampleRun, ...]
    starts: Array  # int64 [first, end) of the ids at which a window may begin
    channels: list[int]  # of the samples, one for each of the queries'
    length: int
    queries: Array
    radii: Array
    k: int
    band: int
    stride: int
    exclusion: int
    skip_flat: bool
    threads: int
