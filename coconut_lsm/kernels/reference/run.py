"""The reference for native/run.hpp: a run whose bytes are checked as they are read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from xxhash import xxh64_intdigest

from ..interface import PageChecksums
from ..layout import DTYPES, PAGE, Array, Columns, split_location
from ..requests import PreparedRun, PreparedSamples
from .shape import KernelShape


class Damage(Exception):
    """Bytes failed their check, in a store or (-1) in the run's own file."""

    def __init__(self, store: int) -> None:
        self.store = store


def row_checks(rows: Array) -> Array:
    return np.array([xxh64_intdigest(row.data) & 0xFFFFFFFF for row in rows], "u4")


def checked_rows(pages: PageChecksums | None, column: Array, rows: Array, count: int) -> Array:
    """Rows of a column, checked together with the `count - 1` rows after each."""
    if pages and len(rows):
        data, sums, seen, salt = pages
        size = column[:1].nbytes
        starts = column.ctypes.data - data.ctypes.data + rows * size
        within = np.append(np.arange(0, count * size, PAGE), count * size - 1)
        touched = (starts[:, None] + within).ravel() // PAGE
        for page in np.unique(touched[seen[touched] == 0]).tolist():
            if (
                xxh64_intdigest(data[page * PAGE : (page + 1) * PAGE].data, salt + page)
                != sums[page]
            ):
                raise Damage(-1)
            seen[page] = 1
    return np.asarray(column[rows])


@dataclass(frozen=True)
class ReferenceSamples(PreparedSamples):
    """As native/samples.hpp has it."""

    values: Array  # (samples, channels)
    strips: Array
    pages: PageChecksums | None
    damaged: Callable[[], Exception]


def read_windows(samples: Sequence[PreparedSamples], ids: Array, length: int) -> Array:
    """Rows of float64, with NaN for the samples that are not stored."""
    runs = cast(Sequence[ReferenceSamples], samples)
    wanted = ids[:, None] + np.arange(length)
    out = np.full((*wanted.shape, runs[0].values.shape[1]), np.nan)
    for run in runs:
        strips = run.strips[np.searchsorted(run.strips[:, 0], wanted, "right") - 1]
        first, count, start = np.moveaxis(strips, -1, 0)
        here = (wanted >= first) & (wanted - first < count)
        try:
            out[here] = checked_rows(run.pages, run.values, (start + wanted - first)[here], 1)
        except Damage:
            raise run.damaged() from None
    return out.swapaxes(1, 2).reshape(len(ids), out.shape[2] * length)


@dataclass(frozen=True)
class ReferenceRun(PreparedRun):
    rows: int
    shape: KernelShape
    columns: Columns
    stores: list[Array]
    pages: PageChecksums | None

    @property
    def points(self) -> int:
        return self.shape.length * self.shape.channels

    def take(self, name: str, rows: Array, count: int = 1) -> Array:
        return checked_rows(self.pages, self.columns[name], rows, count)

    def series(self, rows: Array, samples: Sequence[PreparedSamples]) -> Array:
        if "series" not in self.columns and "locations" not in self.columns:
            return read_windows(samples, self.take("ids", rows), self.shape.length)
        if "series" in self.columns:
            return self.take("series", rows).astype(np.float64)
        out = np.empty((len(rows), self.points))
        places = zip(*split_location(self.take("locations", rows)), strict=True)
        checks = self.take("checks", rows)
        for i, (store, offset, code) in enumerate(places):
            raw = self.stores[store][offset : offset + self.points * DTYPES[code].itemsize]
            if xxh64_intdigest(raw.data) & 0xFFFFFFFF != checks[i]:
                raise Damage(int(store))
            out[i] = raw.view(DTYPES[code])
        return out
