"""The reference for native/run.hpp and samples.hpp. Bytes are verified as they are read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from xxhash import xxh64_intdigest

from ..interface import PageChecksums
from ..layout import DTYPES, PAGE, Array, Columns, split_location
from ..requests import PreparedRun, PreparedSamples
from .shape import RowShape

_RUN_FILE = -1


class Damage(Exception):
    """Bytes failed their checksum. `store` is the position of their store, or -1 for the run."""

    def __init__(self, store: int) -> None:
        self.store = store


def row_checks(rows: Array) -> Array:
    """Return the uint32 checksum of each row."""
    return np.array([xxh64_intdigest(row.data) & 0xFFFFFFFF for row in rows], "u4")


def verify_rows(pages: PageChecksums | None, column: Array, rows: Array, count: int = 1) -> None:
    """Verify the pages that hold `count` consecutive rows of a column, from each of `rows`."""
    if not pages or not len(rows):
        return
    data, checksums, verified, salt = pages
    row_bytes = column[:1].nbytes
    starts = column.ctypes.data - data.ctypes.data + rows * row_bytes
    # One byte per page and the very last byte together touch every page of a range.
    probes = np.append(np.arange(0, count * row_bytes, PAGE), count * row_bytes - 1)
    touched = (starts[:, None] + probes).ravel() // PAGE
    for page in np.unique(touched[verified[touched] == 0]).tolist():
        content = data[page * PAGE : (page + 1) * PAGE].data
        if xxh64_intdigest(content, salt + page) != checksums[page]:
            raise Damage(_RUN_FILE)
        verified[page] = 1


@dataclass(frozen=True)
class ReferenceSamples(PreparedSamples):
    """The samples of one run. `Kernels.sample_run` describes the fields."""

    values: Array  # (samples, channels)
    extents: Array
    pages: PageChecksums | None
    damaged: Callable[[], Exception]


def read_windows(samples: Sequence[PreparedSamples], ids: Array, length: int) -> Array:
    """Return the windows that start at `ids` as float64 rows, with NaN for missing samples."""
    runs = cast(Sequence[ReferenceSamples], samples)
    wanted = ids[:, None] + np.arange(length)
    channels = runs[0].values.shape[1]
    out = np.full((*wanted.shape, channels), np.nan)
    for run in runs:
        extents = run.extents[np.searchsorted(run.extents[:, 0], wanted, "right") - 1]
        first_id, count, start = np.moveaxis(extents, -1, 0)
        in_run = (wanted >= first_id) & (wanted - first_id < count)
        rows = (start + wanted - first_id)[in_run]
        try:
            verify_rows(run.pages, run.values, rows)
        except Damage:
            raise run.damaged() from None
        out[in_run] = run.values[rows]
    return out.swapaxes(1, 2).reshape(len(ids), channels * length)


@dataclass(frozen=True)
class ReferenceRun(PreparedRun):
    rows: int
    shape: RowShape
    columns: Columns
    stores: list[Array]
    pages: PageChecksums | None

    @property
    def points(self) -> int:
        return self.shape.length * self.shape.channels

    def take(self, name: str, rows: Array) -> Array:
        """Verify and return some rows of a column."""
        verify_rows(self.pages, self.columns[name], rows)
        return np.asarray(self.columns[name][rows])

    def take_all(self, name: str) -> Array:
        return self.take(name, np.arange(len(self.columns[name])))

    def series(self, rows: Array, samples: Sequence[PreparedSamples]) -> Array:
        """Verify and return the values of some rows, as float64."""
        if "series" in self.columns:
            return self.take("series", rows).astype(np.float64)
        if "locations" not in self.columns:
            return read_windows(samples, self.take("ids", rows), self.shape.length)
        out = np.empty((len(rows), self.points))
        locations = zip(*split_location(self.take("locations", rows)), strict=True)
        checks = self.take("checks", rows)
        for i, (store, offset, dtype_code) in enumerate(locations):
            dtype = DTYPES[dtype_code]
            stored = self.stores[store][offset : offset + self.points * dtype.itemsize]
            if xxh64_intdigest(stored.data) & 0xFFFFFFFF != checks[i]:
                raise Damage(int(store))
            out[i] = stored.view(dtype)
        return out
