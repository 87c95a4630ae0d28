"""The requests that the kernels answer.

The bindings in native/ read the fields of a request by name, and those of a SearchSource by
position.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .layout import HIGHEST, LOWEST, Array


class PreparedRun:
    """A run in a backend's own form, made by `Kernels.run`. Only that backend looks inside it."""


class PreparedSamples:
    """The samples of one run of recordings in a backend's own form, from `Kernels.sample_run`."""


class SearchSource(NamedTuple):
    """A run to search, and the filters that its rows must pass. The bounds are inclusive."""

    run: PreparedRun
    excluded: Array | None = None  # A bit per row, which is set if the row must not be returned.
    first_time: int = LOWEST
    last_time: int = HIGHEST
    first_sequence: int = LOWEST
    listed: Array | None = None  # If set, the only rows to visit: int64, ascending, not empty.


@dataclass(slots=True)
class Request:
    """Asks for the k nearest rows within each query's radius, sorted by distance and then id."""

    sources: tuple[SearchSource, ...]
    queries: Array  # One float64 row per query.
    radii: Array
    k: int
    band: int = 0  # The DTW band in points, or 0 for Euclidean distance.
    leaves: int = 0  # How many leaves to read in each run, or 0 for the exact answer.
    # For windows of recordings. Once the search has `matches` hits whose ids are more than `gap`
    # apart, it may leave out every hit that is farther than all of them.
    matches: int = 0
    gap: int = 0
    threads: int = 1
    skip_flat: bool = False  # Whether to leave out rows that have a flat channel.
    samples: tuple[PreparedSamples, ...] = ()  # The samples that windows refer to, oldest first.
    budget: float = math.inf  # The search may give up after this many estimated nanoseconds.
    epsilon: float = 0.0  # The search may skip rows beyond best-so-far / (1 + epsilon).


@dataclass(slots=True)
class ScanRequest:
    """Asks for the k best matches in recordings, within each query's radius.

    The id of each match differs by more than `exclusion` from that of every better match.
    """

    samples: tuple[PreparedSamples, ...]
    starts: Array  # The int64 ranges [first, end) of the ids at which a window may start.
    channels: list[int]  # For each channel of the queries, the stored channel to compare it with.
    length: int
    queries: Array
    radii: Array
    k: int
    band: int
    stride: int
    exclusion: int
    skip_flat: bool
    threads: int


@dataclass(slots=True)
class JoinRequest:
    """Asks to offer each window of `rows` to each of `columns` as a neighbour, and vice versa.

    A window is identified by its position in `ids`. The caller must not ask for any pair twice.
    """

    samples: tuple[PreparedSamples, ...]
    length: int
    ids: Array  # Ascending. No window may touch a gap.
    rows: tuple[int, int]  # A range of positions, [first, end).
    columns: tuple[int, int]  # Either the same range as `rows`, or a later one.
    exclusion: int  # The ids of neighbours must differ by more than this.
    # The join updates these two arrays, which are shaped (windows, k).
    distances: Array  # The distances to the nearest windows so far, or infinity.
    neighbors: Array  # The positions of those windows, or -1. The lower position wins a tie.
    threads: int
