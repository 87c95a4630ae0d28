"""The NumPy backend.

The compiled kernels are tested against it, and it takes their place where they are not installed.
"""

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
from . import details, fitted
from .join import join, pair_distances
from .run import Damage, ReferenceRun, ReferenceSamples, read_windows, row_checks
from .scan import find_matches
from .search import QuerySearch
from .shape import Basis, RowShape

_STEP_VALUES = 1 << 18  # About this many values are summarised at a time.


def _to_bytearray(array: Array) -> bytearray:
    return bytearray(array.tobytes())


def _pack_hits(hits_per_query: list[Array]) -> tuple[bytearray, list[int]]:
    """Return the hits of all queries as raw records, and the position at which each query's end."""
    ends = np.cumsum([len(hits) for hits in hits_per_query], dtype=int).tolist()
    return _to_bytearray(np.concatenate([np.empty(0, HIT_DTYPE), *hits_per_query])), ends


class ReferenceKernels:
    """Implements `interface.Kernels`, which documents each method."""

    def __init__(
        self,
        basis: Array,
        length: int,
        channels: int,
        groups: int,
        normalize: bool,
        key_table: Array,
    ) -> None:
        self._shape = RowShape(length, channels, normalize)
        self._basis = Basis(basis, groups, self._shape)
        self._key_table = key_table
        self._segments = len(basis) * groups
        self._points = length * channels
        self._step_rows = 1 + _STEP_VALUES // self._points

    def check_rows(
        self, values: Array, dtype: int, limit: float, threads: int, /
    ) -> tuple[bytearray, bool]:
        rows = values.reshape(-1, self._points)
        bounded = not rows.size or -limit <= float(rows.min()) <= float(rows.max()) <= limit
        return _to_bytearray(row_checks(rows)), bounded

    def summarize(self, data: Array, locations: Array, columns: Columns, threads: int, /) -> None:
        for first in range(0, len(locations), self._step_rows):
            rows = slice(first, first + self._step_rows)
            _, offsets, dtype_codes = split_location(locations[rows])
            series = np.empty((len(offsets), self._points))
            for code in np.unique(dtype_codes):
                stored = windows_of(data.reshape(-1).view("u1"), self._points * ITEM_SIZES[code])
                of_dtype = dtype_codes == code
                series[of_dtype] = stored[offsets[of_dtype]].view(DTYPES[code])
            self._write_summaries(series, columns, rows)

    def summarize_windows(
        self, samples: tuple[PreparedSamples, ...], ids: Array, columns: Columns, threads: int, /
    ) -> bytearray:
        has_no_gap = np.zeros(len(ids), bool)
        for first in range(0, len(ids), self._step_rows):
            rows = slice(first, first + self._step_rows)
            windows = read_windows(samples, ids[rows], self._shape.length)
            complete = ~np.isnan(windows).any(axis=1)
            has_no_gap[rows] = complete
            if complete.any():
                self._write_summaries(windows[complete], columns, first + np.flatnonzero(complete))
        return _to_bytearray(has_no_gap)

    def _write_summaries(self, series: Array, columns: Columns, rows: slice | Array) -> None:
        standardized, moments, flat = self._shape.standardize(series)
        columns["codes"][rows] = self._basis.encode(standardized)
        if "moments" in columns:
            columns["moments"][rows] = moments
        if "coarse" in columns:
            coarse, fine = arithmetic.sketch(standardized)
            # The angle of a row with a flat channel says nothing about its distance.
            coarse[flat.any(axis=1), :SKETCH_HEADER_BYTES] = 0
            columns["coarse"][rows] = coarse
            columns["fine"][rows] = fine

    def keys(self, codes: Array, /) -> bytearray:
        bits = self._key_table[codes] >> np.arange(self._segments, dtype=np.uint64)
        return _to_bytearray(np.bitwise_or.reduce(bits, axis=1))

    def fill(
        self, log: Array, rows: Array, columns: Columns, extras: Columns, first: int, /
    ) -> tuple[list[int], bool]:
        added = {name: column[first : first + len(rows)] for name, column in columns.items()}
        self.summarize(log, rows["locations"], added, 1)
        for name in ("ids", "times", "sequences", "locations", "checks"):
            added[name][:] = rows[name]
        positions = np.arange(first, first + len(rows))
        extras["blocks"][positions // BLOCK, :, positions % BLOCK] = added["codes"]
        for ends, name in zip(extras["ranges"], ("ids", "times", "sequences"), strict=True):
            ends[:] = rows[name].min(initial=ends[0]), rows[name].max(initial=ends[1])
        keys = np.frombuffer(self.keys(added["codes"]), "u8").tolist()
        return keys, bool(rows["label_at"].any())

    def products(self, rows: Array, columns: Array, width: int, /) -> bytearray:
        return _to_bytearray(fitted.products(rows, columns).astype(np.int32))

    def fitted_cells(self, columns: Columns, cells: Array, /) -> None:
        cells[:] = fitted.compute_cells(columns, self._points).reshape(cells.shape)

    def details(self, columns: Columns, encoded: Array, threads: int, /) -> None:
        encoded[:] = details.encode(columns, self._points)

    def hash_pages(self, data: Array, seed: int, /) -> bytearray:
        checksums = [
            xxh64_intdigest(data[start : start + PAGE].data, seed + page)
            for page, start in enumerate(range(0, len(data), PAGE))
        ]
        return _to_bytearray(np.array(checksums, "u8"))

    def run(
        self,
        rows: int,
        leaf_size: int,
        columns: Columns,
        dtype: int,
        stores: list[Array],
        pages: PageChecksums | None,
        resident: list[Array] | None = None,
        /,
    ) -> ReferenceRun:
        return ReferenceRun(rows, self._shape, columns, stores, pages)

    def search(self, request: Request, /) -> tuple[bytearray | None, Any, Any]:
        hits_per_query = []
        counts = Counter[str]()
        for series, radius in zip(request.queries, request.radii, strict=True):
            search = QuerySearch(self._basis, request, series, radius)
            codes = self._basis.encode(search.distances.standardized[None])
            key = int(np.frombuffer(self.keys(codes), "u8")[0])
            try:
                if request.leaves:
                    search.search_nearby_leaves(key, request.leaves)
                else:
                    search.search_exactly(key)
            except Damage as damage:
                return None, search.current_source, damage.store
            hits_per_query.append(search.best.hits)
            counts.update(search.counts)
        records, ends = _pack_hits(hits_per_query)
        return records, ends, tuple(counts[name] for name in SEARCH_COUNTERS)

    def sample_run(
        self,
        values: Array,
        dtype: int,
        extents: Array,
        tiles: Array | None,
        pages: PageChecksums | None,
        damaged: Callable[[], Exception],
        /,
    ) -> ReferenceSamples:
        return ReferenceSamples(values.reshape(-1, self._shape.channels), extents, pages, damaged)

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

    def scan(self, request: ScanRequest, /) -> tuple[bytearray, list[int], tuple[int, int, int]]:
        hits_per_query = []
        windows_read = 0
        for query, radius in zip(request.queries, request.radii, strict=True):
            hits, count = find_matches(request, self._shape.normalize, query, radius)
            hits_per_query.append(hits)
            windows_read += count
        records, ends = _pack_hits(hits_per_query)
        # This scan has no bound and measures every window, so one number serves for all counts.
        return records, ends, (windows_read, windows_read, windows_read)

    def pair_distances(self, rows: Array, length: int, pairs: Array, threads: int, /) -> bytearray:
        return _to_bytearray(pair_distances(replace(self._shape, length=length), rows, pairs))

    def join(self, request: JoinRequest, /) -> None:
        join(replace(self._shape, length=request.length), request)
