"""The kernels' interface, implemented in NumPy. native/module.cpp offers the same methods.

Arrays are contiguous. Results are raw bytes, for np.frombuffer. `dtype` is a place in DTYPES.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from xxhash import xxh64_intdigest

from ..layout import (
    BLOCK,
    COUNTS,
    DTYPES,
    FOUND,
    ITEM_SIZES,
    PAGE,
    TERMS,
    Array,
    Columns,
    split_location,
    windows_of,
)
from ..requests import Request, ScanRequest
from . import arithmetic, fitted
from .join import JoinRequest, join, pair_distances
from .run import Damage, KernelRun, Pages, SampleRun, read_windows, row_checks
from .scan import matches
from .search import Query
from .shape import Basis, KernelShape


def _raw(array: Array) -> bytearray:
    return bytearray(array.tobytes())


class Kernels:
    def __init__(
        self,
        terms: Array,
        length: int,
        channels: int,
        groups: int,
        normalize: bool,
        key_table: Array,
    ) -> None:
        self._shape, self._key_table = KernelShape(length, channels, normalize), key_table
        self._basis = Basis(terms, groups, self._shape)
        self._segments, self._points = len(terms) * groups, length * channels

    def check_rows(
        self, values: Array, dtype: int, most: float, threads: int, /
    ) -> tuple[bytearray, bool]:
        """Each row's uint32 checksum, and whether all values are numbers within +-`most`."""
        rows = values.reshape(-1, self._points)
        bounded = not rows.size or -most <= float(rows.min()) <= float(rows.max()) <= most
        return _raw(row_checks(rows)), bounded

    def summarize(self, data: Array, locations: Array, columns: Columns, threads: int, /) -> None:
        """Fill `codes`, and `moments`, `coarse` and `fine` if given, for the series in `data`."""
        (_, offsets, codes), step = split_location(locations), 1 + 2**18 // self._points
        for first in range(0, len(locations), step):
            rows = slice(first, first + step)
            series = np.empty((len(codes[rows]), self._points))
            for code in np.unique(codes[rows]):
                stored = windows_of(data.reshape(-1).view("u1"), self._points * ITEM_SIZES[code])
                alike = codes[rows] == code
                series[alike] = stored[offsets[rows][alike]].view(DTYPES[code])
            self._summarize(series, columns, rows)

    def _summarize(self, series: Array, columns: Columns, rows: slice | Array) -> None:
        standardized, moments, flat = self._shape.standardize(series)
        columns["codes"][rows] = self._basis.encode(standardized)
        if "moments" in columns:
            columns["moments"][rows] = moments
        if "coarse" in columns:
            coarse, fine = arithmetic.sketch(standardized)
            coarse[flat.any(axis=1), :TERMS] = 0  # its angle says nothing
            columns["coarse"][rows], columns["fine"][rows] = coarse, fine

    def summarize_windows(
        self, samples: tuple[SampleRun, ...], ids: Array, columns: Columns, threads: int, /
    ) -> bytearray:
        """As `summarize`. Returns a bool for each: those that touch a gap are left unfilled."""
        whole, step = np.zeros(len(ids), bool), 1 + 2**18 // self._points
        for first in range(0, len(ids), step):
            windows = read_windows(samples, ids[first : first + step], self._shape.length)
            known = whole[first : first + step] = ~np.isnan(windows).any(axis=1)
            if known.any():
                self._summarize(windows[known], columns, first + np.flatnonzero(known))
        return _raw(whole)

    def sample_run(
        self,
        values: Array,
        dtype: int,
        strips: Array,
        tiles: Array | None,
        pages: Pages | None,
        damaged: Callable[[], Exception],
        /,
    ) -> SampleRun:
        """Prepare a run's samples. Bytes that fail their check raise `damaged()`."""
        return SampleRun(values.reshape(-1, self._shape.channels), strips, pages, damaged)

    def scan(self, request: ScanRequest, /) -> tuple[bytearray, list[int], tuple[int, int, int]]:
        """Returns FOUND records, where each query's end, and three counts.

        Those are of samples scanned, windows that passed their bound, and windows read.
        """
        each = zip(request.queries, request.radii, strict=True)
        answers = [matches(request, self._shape.normalize, *query) for query in each]
        found, read = [hits for hits, _ in answers], sum(count for _, count in answers)
        ends = np.cumsum([len(hits) for hits in found], dtype=int).tolist()
        return _raw(np.concatenate([np.empty(0, FOUND), *found])), ends, (read, read, read)

    def read_windows(
        self, samples: tuple[SampleRun, ...], ids: Array, length: int, rows: Array, threads: int, /
    ) -> None:
        """Fill float64 `rows` with windows, all of whose samples are stored."""
        rows[:] = read_windows(samples, ids, length)

    def pair_distances(self, rows: Array, length: int, pairs: Array, threads: int, /) -> bytearray:
        """The float64 distance between the two of float64 `rows` that each of `pairs` numbers."""
        return _raw(pair_distances(replace(self._shape, length=length), rows, pairs))

    def join(self, request: JoinRequest, /) -> None:
        """Update the request's `distances` and `neighbors`."""
        join(replace(self._shape, length=request.length), request)

    def fill(
        self, log: Array, rows: Array, columns: Columns, beside: Columns, first: int, /
    ) -> tuple[list[int], bool]:
        """Put LOGGED rows, summarised, into a buffer's columns from row `first`.

        It also sets their codes in `beside["blocks"]`, and widens `beside["ranges"]`, of ids, times
        and sequences. Returns their keys, and whether any has a label.
        """
        places = np.arange(first, first + len(rows))
        new = {name: column[first : first + len(rows)] for name, column in columns.items()}
        self.summarize(log, rows["locations"], new, 1)
        for name in ("ids", "times", "sequences", "locations", "checks"):
            new[name][:] = rows[name]
        beside["blocks"][places // BLOCK, :, places % BLOCK] = new["codes"]
        for ends, name in zip(beside["ranges"], ("ids", "times", "sequences"), strict=True):
            ends[:] = rows[name].min(initial=ends[0]), rows[name].max(initial=ends[1])
        return np.frombuffer(self.keys(new["codes"]), "u8").tolist(), bool(rows["label_at"].any())

    def products(self, rows: Array, columns: Array, width: int, /) -> bytearray:
        """The int32 dot products, (columns, rows), of int16 vectors. 16 divides their width."""
        return _raw(fitted.products(rows, columns).astype(np.int32))

    def fitted_cells(self, columns: Columns, cells: Array, /) -> None:
        """Fill the slices of the rows of `coarse` and `fine`, by the other fitted columns."""
        cells[:] = fitted.cells_of(columns, self._points).reshape(cells.shape)

    def keys(self, codes: Array, /) -> bytearray:
        """The uint64 key of each row of codes."""
        spread = self._key_table[codes] >> np.arange(self._segments, dtype=np.uint64)
        return _raw(np.bitwise_or.reduce(spread, axis=1))

    def hash_pages(self, data: Array, seed: int, /) -> bytearray:
        """The uint64 checksum of each page, seeded with `seed` plus its place."""
        pages = enumerate(range(0, len(data), PAGE), seed)
        return _raw(
            np.array([xxh64_intdigest(data[at : at + PAGE].data, n) for n, at in pages], "u8")
        )

    def run(
        self,
        rows: int,
        leaf_size: int,
        columns: Columns,
        dtype: int,
        stores: list[Array],
        pages: Pages | None,
        /,
    ) -> KernelRun:
        """Prepare a run for `search`. `leaf_size` is 0 unless all leaves but the last have it."""
        return KernelRun(rows, self._shape, columns, stores, pages)

    def search(self, request: Request, /) -> tuple[bytearray | None, Any, Any]:
        """Returns (FOUND records, where each query's end, COUNTS).

        When bytes fail their check, it returns (None, the run's place, the store). A compiled
        kernel that passes the request's budget returns three Nones.
        """
        found, counts = [np.empty(0, FOUND)], Counter[str]()
        for series, radius in zip(request.queries, request.radii, strict=True):
            query = Query(self._basis, request, series, radius)
            codes = self._basis.encode(query.distances.standardized[None])
            key = int(np.frombuffer(self.keys(codes), "u8")[0])
            try:
                if request.leaves:
                    query.approximate(request.sources, key, request.leaves)
                else:
                    query.exact(request.sources, key)
            except Damage as damage:
                return None, query.place, damage.store
            found.append(query.best.hits)
            counts.update(query.counts)
        ends = np.cumsum([len(hits) for hits in found])[1:].tolist()
        return _raw(np.concatenate(found)), ends, tuple(counts[name] for name in COUNTS)
