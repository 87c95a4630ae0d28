"""The kernels' interface, implemented in NumPy. native/module.cpp offers the same methods.

Arrays are contiguous. Results are raw bytes, for np.frombuffer. `dtype` is a place in DTYPES.
"""

from collections import Counter
from typing import Any

import numpy as np
from xxhash import xxh64_intdigest

from . import twin_math
from .layout import COUNTS, DTYPES, FOUND, PAGE, Array, Columns, windows_of
from .twin_part import Damage, Pages, Part, row_checks
from .twin_search import Query, Target


def _raw(array: Array) -> bytearray:
    return bytearray(array.tobytes())


class Kernels:
    def __init__(self, basis: Array, normalize: bool, key_table: Array) -> None:
        self._basis, self._normalize, self._key_table = basis, normalize, key_table
        self._segments, self._length = basis.shape

    def check_rows(
        self, values: Array, dtype: int, most: float, threads: int, /
    ) -> tuple[bytearray, bool]:
        """Each row's uint32 checksum, and whether all values are numbers within +-`most`."""
        rows = values.reshape(-1, self._length)
        bounded = not rows.size or -most <= float(rows.min()) <= float(rows.max()) <= most
        return _raw(row_checks(rows)), bounded

    def summarize(
        self, values: Array, dtype: int, starts: Array, columns: Columns, threads: int, /
    ) -> None:
        """Fill `codes`, and `moments`, `coarse` and `fine` if given, for the series at `starts`."""
        windows = windows_of(values.reshape(-1).view(DTYPES[dtype]), self._length)
        step = 1 + 2**18 // self._length
        for first in range(0, len(starts), step):
            rows = slice(first, first + step)
            normalized, moments = twin_math.normalize(windows[starts[rows]])
            columns["codes"][rows] = self._encode(normalized)
            if "moments" in columns:
                columns["moments"][rows] = moments
            if "coarse" in columns:
                columns["coarse"][rows], columns["fine"][rows] = twin_math.sketch(normalized)

    def _encode(self, normalized: Array) -> Array:
        cells = normalized @ self._basis.T * (32 / np.sqrt(self._length / self._segments))
        return np.asarray(np.clip(cells + 128, 0, 255), np.uint8)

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

    def find_ids(self, ids: Array, order: Array, section: int, wanted: Array, /) -> bytearray:
        """The int64 row of each wanted id, or -1. `order` sorts each section of `ids`."""
        found = np.full(len(wanted), -1, np.int64)
        for base in range(0, len(ids), section):
            some, by_id = ids[base : base + section], order[base : base + section].astype(np.intp)
            rows = by_id[np.searchsorted(some, wanted, sorter=by_id).clip(max=len(some) - 1)]
            found = np.where(some[rows] == wanted, base + rows, found)
        return _raw(found)

    def part(
        self,
        rows: int,
        leaf_size: int,
        columns: Columns,
        dtype: int,
        stores: list[Array],
        pages: Pages | None,
        /,
    ) -> Part:
        """Prepare a run for `search`. `leaf_size` is 0 unless all leaves but the last have it."""
        return Part(rows, self._length, columns, stores, pages)

    def search(
        self,
        targets: tuple[Target, ...],
        queries: Array,
        radii: Array,
        k: int,
        band: int,
        leaves: int,
        spread: int,
        gap: int,
        threads: int,
        /,
    ) -> tuple[bytearray | None, Any, Any]:
        """The k nearest rows within each float64 query's radius, by distance and then id.

        `leaves` is 0 for the exact answer. With `spread`, hits may be left out beyond the
        distance within which that many lie more than `gap` ids apart.

        Returns (FOUND records, where each query's end, COUNTS), or (None, target, store) when
        bytes fail their check.
        """
        found, counts = [np.empty(0, FOUND)], Counter[str]()
        for series, radius in zip(queries, radii, strict=True):
            query = Query(self._basis, self._normalize, series, band, k, radius)
            key = int(np.frombuffer(self.keys(self._encode(query.normalized[None])), "u8")[0])
            try:
                if leaves:
                    query.approximate(targets, key, leaves)
                else:
                    query.exact(targets, key)
            except Damage as damage:
                return None, query.run, damage.store
            found.append(query.hits)
            counts.update(query.counts)
        ends = np.cumsum([len(hits) for hits in found])[1:].tolist()
        return _raw(np.concatenate(found)), ends, tuple(counts[name] for name in COUNTS)
