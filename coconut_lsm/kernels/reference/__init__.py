"""The kernels' interface, implemented in NumPy. native/module.cpp offers the same methods.

Arrays are contiguous. Results are raw bytes, for np.frombuffer. `dtype` is a place in DTYPES.
"""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
from xxhash import xxh64_intdigest

from ..layout import (
    BLOCK,
    COUNTS,
    DTYPES,
    FOUND,
    ITEM_SIZES,
    PAGE,
    Array,
    Columns,
    split_location,
    windows_of,
)
from . import arithmetic
from .run import Damage, KernelRun, Pages, row_checks
from .search import Query

if TYPE_CHECKING:
    from ..request import Request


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

    def summarize(self, data: Array, locations: Array, columns: Columns, threads: int, /) -> None:
        """Fill `codes`, and `moments`, `coarse` and `fine` if given, for the series in `data`."""
        (_, offsets, codes), step = split_location(locations), 1 + 2**18 // self._length
        for first in range(0, len(locations), step):
            rows = slice(first, first + step)
            series = np.empty((len(codes[rows]), self._length))
            for code in np.unique(codes[rows]):
                stored = windows_of(data.reshape(-1).view("u1"), self._length * ITEM_SIZES[code])
                alike = codes[rows] == code
                series[alike] = stored[offsets[rows][alike]].view(DTYPES[code])
            normalized, moments = arithmetic.normalize(series)
            columns["codes"][rows] = self._encode(normalized)
            if "moments" in columns:
                columns["moments"][rows] = moments
            if "coarse" in columns:
                columns["coarse"][rows], columns["fine"][rows] = arithmetic.sketch(normalized)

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
        return KernelRun(rows, self._length, columns, stores, pages)

    def search(self, request: "Request", /) -> tuple[bytearray | None, Any, Any]:
        """Returns (FOUND records, where each query's end, COUNTS).

        When bytes fail their check, it returns (None, the run's place, the store).
        """
        found, counts = [np.empty(0, FOUND)], Counter[str]()
        for series, radius in zip(request.queries, request.radii, strict=True):
            query = Query(self._basis, self._normalize, series, request.band, request.k, radius)
            key = int(np.frombuffer(self.keys(self._encode(query.normalized[None])), "u8")[0])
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
