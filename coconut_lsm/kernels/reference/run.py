"""The reference for native/run.hpp: a run whose bytes are checked as they are read."""

from dataclasses import dataclass

import numpy as np
from xxhash import xxh64_intdigest

from ..layout import DTYPES, PAGE, Array, Columns, split_location, windows_of

Pages = tuple[Array, Array, Array, int]  # a file's bytes, page checksums, checked flags and salt


class Damage(Exception):
    """Bytes failed their check, in a store or (-1) in the run's own file."""

    def __init__(self, store: int) -> None:
        self.store = store


def row_checks(rows: Array) -> Array:
    return np.array([xxh64_intdigest(row.data) & 0xFFFFFFFF for row in rows], "u4")


def checked_rows(pages: Pages | None, column: Array, rows: Array, count: int) -> Array:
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
class KernelRun:
    rows: int
    length: int
    columns: Columns
    stores: list[Array]
    pages: Pages | None

    def take(self, name: str, rows: Array, count: int = 1) -> Array:
        return checked_rows(self.pages, self.columns[name], rows, count)

    def series(self, rows: Array) -> Array:
        if "samples" in self.columns:
            ids, strips = self.take("ids", rows), self.columns["strips"]
            first, _, start = strips[np.searchsorted(strips[:, 0], ids, "right") - 1].T
            self.take("samples", start + ids - first, self.length)
            windows = windows_of(self.columns["samples"], self.length)
            return np.asarray(windows[start + ids - first], np.float64)
        if "series" in self.columns:
            return self.take("series", rows).astype(np.float64)
        out = np.empty((len(rows), self.length))
        places = zip(*split_location(self.take("locations", rows)), strict=True)
        checks = self.take("checks", rows)
        for i, (store, offset, code) in enumerate(places):
            raw = self.stores[store][offset : offset + self.length * DTYPES[code].itemsize]
            if xxh64_intdigest(raw.data) & 0xFFFFFFFF != checks[i]:
                raise Damage(int(store))
            out[i] = raw.view(DTYPES[code])
        return out
