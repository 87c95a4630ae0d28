"""The NumPy backend: the reference against which the compiled kernels are tested."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from xxhash import xxh64_intdigest

from .. import arithmetic
from ..interface import PageChecksums
from ..layout import (
    BLOCK,
    DTYPES,
    HIT_DTYPE,
    ITEM_SIZES,
    PAGE,
    SEARCH_COUNTERS,
    SKETCH_HEADER_BYTES,
    Array,
    Columns,
    split_location,
    windows_of,
)
from ..requests import JoinRequest, PreparedSamples, Request, ScanRequest
from . import fitted
from .join import join, pair_distances
from .run import Damage, ReferenceRun, ReferenceSamples, read_windows, row_checks
from .scan import matches
from .search import Query
from .shape import Basis, KernelShape


def _raw(array: Array) -> bytearray:
    return bytearray(array.tobytes())


class ReferenceKernels:
    """Implements `interface.Kernels`, which documents each method."""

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
        rows = values.reshape(-1, self._points)
        bounded = not rows.size or -most <= float(rows.min()) <= float(rows.max()) <= most
        return _raw(row_checks(rows)), bounded

    def summarize(self, data: Array, locations: Array, columns: Columns, threads: int, /) -> None:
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
            coarse[flat.any(axis=1), :SKETCH_HEADER_BYTES] = 0  # its angle says nothing
            columns["coarse"][rows], columns["fine"][rows] = coarse, fine

    def summarize_windows(
        self, samples: tuple[PreparedSamples, ...], ids: Array, columns: Columns, threads: int, /
    ) -> bytearray:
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
        pages: PageChecksums | None,
        damaged: Callable[[], Exception],
        /,
    ) -> ReferenceSamples:
        return ReferenceSamples(values.reshape(-1, self._shape.channels), strips, pages, damaged)

    def scan(self, request: ScanRequest, /) -> tuple[bytearray, list[int], tuple[int, int, int]]:
        each = zip(request.queries, request.radii, strict=True)
        answers = [matches(request, self._shape.normalize, *query) for query in each]
        found, read = [hits for hits, _ in answers], sum(count for _, count in answers)
        ends = np.cumsum([len(hits) for hits in found], dtype=int).tolist()
        return _raw(np.concatenate([np.empty(0, HIT_DTYPE), *found])), ends, (read, read, read)

    def read_windows(
        self,
        samples: tuple[PreparedSamples, ...],
        ids: Array,
        length: int,
        rows: Array,
        threads: int,
        /,
    ) -> None:
        rows[:] = read_windows(samples, ids, length)

    def pair_distances(self, rows: Array, length: int, pairs: Array, threads: int, /) -> bytearray:
        return _raw(pair_distances(replace(self._shape, length=length), rows, pairs))

    def join(self, request: JoinRequest, /) -> None:
        join(replace(self._shape, length=request.length), request)

    def fill(
        self, log: Array, rows: Array, columns: Columns, beside: Columns, first: int, /
    ) -> tuple[list[int], bool]:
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
        return _raw(fitted.products(rows, columns).astype(np.int32))

    def fitted_cells(self, columns: Columns, cells: Array, /) -> None:
        cells[:] = fitted.cells_of(columns, self._points).reshape(cells.shape)

    def keys(self, codes: Array, /) -> bytearray:
        spread = self._key_table[codes] >> np.arange(self._segments, dtype=np.uint64)
        return _raw(np.bitwise_or.reduce(spread, axis=1))

    def hash_pages(self, data: Array, seed: int, /) -> bytearray:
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
        pages: PageChecksums | None,
        /,
    ) -> ReferenceRun:
        return ReferenceRun(rows, self._shape, columns, stores, pages)

    def search(self, request: Request, /) -> tuple[bytearray | None, Any, Any]:
        found, counts = [np.empty(0, HIT_DTYPE)], Counter[str]()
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
        return _raw(np.concatenate(found)), ends, tuple(counts[name] for name in SEARCH_COUNTERS)
