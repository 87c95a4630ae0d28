"""An external sort of a table's samples by series and time, for tables larger than memory.

A sample is stored as a *point*: a NumPy record whose leading bytes are its sort key.
"""

import sqlite3
from collections.abc import Iterator
from itertools import pairwise
from typing import IO, NamedTuple

import numpy as np

from ...kernels.numbers import Texts
from ..batch import Array

RUN_POINTS = 1 << 17  # This many points of one channel are sorted in memory at once.
FENCE_POINTS = 1 << 9  # One in this many points of each run stays in memory, as a fence pointer.
CACHED_NAMES = 1 << 17

# The fields are big-endian and unsigned, so comparing their bytes sorts by series, time and line.
# A numeric time is split into a whole part and a fraction, which keeps int64 and float64 exact.
_KEY_FIELDS = [("series", ">u8"), ("time", ">u8"), ("fraction", ">f8"), ("line", ">u8")]
_EXPORTED_FIELDS = [("date", "i8"), ("rate", "f8")]
_BYTES_OF_ONE_CHANNEL_POINT = 40
_SIGN_BIT = np.uint64(1 << 63)  # Flipping it makes signed times sort correctly as unsigned.
_LARGEST_FLOAT_IN_INT64 = 2.0**63 - 1024
_KEYS_PER_QUERY = 500  # SQLite limits the number of parameters.


def point_dtype(channels: int, has_exported_times: bool) -> np.dtype[np.void]:
    exported = _EXPORTED_FIELDS if has_exported_times else []
    return np.dtype([*_KEY_FIELDS, ("value", "f8", (channels,)), *exported])


def set_times(points: Array, times: Array) -> None:
    """Store dates, integers or floats as the times of the points."""
    if times.dtype.kind == "f":
        whole = np.floor(times.clip(-(2.0**63), _LARGEST_FLOAT_IN_INT64))
        points["fraction"] = np.abs(times - whole)
        times = whole
    points["time"] = times.astype(np.int64).view(np.uint64) ^ _SIGN_BIT


def whole_times(points: Array) -> Array:
    """Return the times of the points as int64, without their fractions."""
    times: Array = (points["time"] ^ _SIGN_BIT).view(np.int64)
    return times


def steps_between(points: Array) -> Array:
    """Return the difference in time from each point to the next."""
    steps: Array = np.diff(whole_times(points)).astype(float) + np.diff(points["fraction"])
    return steps


def concatenate_points(first: Array, second: Array) -> Array:
    """Concatenate as bytes, because NumPy would convert the fields to the native byte order."""
    return np.concatenate([_as_bytes(first), _as_bytes(second)]).view(first.dtype)


def _as_bytes(points: Array) -> Array:
    return points.view(f"S{points.itemsize}")


class SeriesNames:
    """Numbers the series from 1, in the order in which they first appear.

    The names are kept in a temporary database, because there may be too many for memory.
    """

    def __init__(self) -> None:
        self._database = sqlite3.connect("", check_same_thread=False)  # "" makes a temporary file.
        self._database.execute("create table names (number integer primary key, key unique, label)")
        self._cache: dict[str, int | None] = {}

    def close(self) -> None:
        self._database.close()

    def numbers(self, keys: Texts, labels: Texts | None) -> Array:
        """Return the number of each row's series. A new series takes the label of its first row."""
        numbers = {key: self._cache.get(key) for key in keys.distinct}
        uncached = [key for key, number in numbers.items() if number is None]
        if uncached:
            pairs = zip(keys.distinct, (labels or keys).cells(keys.first_rows()), strict=True)
            self._database.executemany(
                "insert or ignore into names (key, label) values (?, ?)",
                (pair for pair in pairs if numbers[pair[0]] is None),
            )
        for start in range(0, len(uncached), _KEYS_PER_QUERY):
            wanted = uncached[start : start + _KEYS_PER_QUERY]
            query = f"select key, number from names where key in ({','.join('?' * len(wanted))})"
            numbers.update(self._database.execute(query, wanted))
        # The cache keeps the earliest names. If the rows cycle through more series than it holds,
        # a cache of the latest names would never be hit.
        room = CACHED_NAMES - len(self._cache)
        self._cache.update((key, numbers[key]) for key in uncached[:room])
        return np.array(list(map(numbers.__getitem__, keys.distinct)))[keys.codes]

    def keys_and_labels(self, first: int, last: int) -> list[tuple[str, str]]:
        """Return the key and the label of the series numbered `first` to `last`, inclusive."""
        query = "select key, label from names where number between ? and ? order by number"
        return self._database.execute(query, (first, last)).fetchall()


class _Run(NamedTuple):
    """A sorted run in the file. `offset` is in bytes, and `length` is in points."""

    offset: int
    length: int
    fences: Array


class PointSorter:
    """Writes sorted runs to a file, and then merges them, one range of keys at a time."""

    def __init__(self, file: IO[bytes], dtype: np.dtype[np.void]) -> None:
        self.dtype = dtype
        self._file = file
        self._bytes_dtype = np.dtype(f"S{dtype.itemsize}")
        run_bytes = RUN_POINTS * _BYTES_OF_ONE_CHANNEL_POINT
        self._run_points = max(run_bytes // dtype.itemsize, FENCE_POINTS)
        self._buffer: list[Array] = []
        self._runs: list[_Run] = []

    def add(self, points: Array) -> None:
        self._buffer.append(_as_bytes(points))
        if sum(map(len, self._buffer)) >= self._run_points:
            run = self._take_sorted_buffer()
            self._runs.append(_Run(self._file.tell(), len(run), run[::FENCE_POINTS].copy()))
            self._file.write(run.view(np.uint8).data)

    def sorted(self) -> Iterator[Array]:
        """Yield all points in order, in arrays of about the size of a run."""
        unwritten = self._take_sorted_buffer()
        fences = np.concatenate([unwritten[::FENCE_POINTS], *(run.fences for run in self._runs)])
        fences.sort()
        fences_per_range = self._run_points // FENCE_POINTS
        bounds = [b"", *fences[fences_per_range::fences_per_range], b"\xff"]
        for low, high in pairwise(bounds):
            self._buffer.append(_between(unwritten, low, high))
            self._buffer += [self._read_range(run, low, high) for run in self._runs]
            if len(points := self._take_sorted_buffer()):
                yield points.view(self.dtype)

    def _read_range(self, run: _Run, low: bytes, high: bytes) -> Array:
        start = max(int(run.fences.searchsorted(low)) - 1, 0) * FENCE_POINTS
        stop = min(int(run.fences.searchsorted(high)) * FENCE_POINTS, run.length)
        self._file.seek(run.offset + start * self.dtype.itemsize)
        data = self._file.read((stop - start) * self.dtype.itemsize)
        return _between(np.frombuffer(data, self._bytes_dtype), low, high).copy()

    def _take_sorted_buffer(self) -> Array:
        points = np.concatenate([np.empty(0, self._bytes_dtype), *self._buffer])
        self._buffer.clear()
        points.sort(kind="stable")  # This takes only one pass over rows that are already in order.
        return points


def _between(points: Array, low: bytes, high: bytes) -> Array:
    return points[points.searchsorted(low) : points.searchsorted(high)]
