"""A run: rows in key order, as named columns in a mapped file or in memory."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import CorruptionError
from ..kernels.interface import PageChecksums, SecondaryIndex
from ..kernels.layout import (
    BLOCK,
    DTYPE_CODES,
    DTYPES,
    PAGE,
    Array,
    Columns,
    from_blocks,
    split_location,
    windows_of,
)
from ..kernels.requests import PreparedRun, PreparedSamples, SearchSource
from ..summary._summarizer import Summarizer
from . import files, framing
from .folder import map_stored
from .log import Log, Store
from .record import label_at, label_hashes

MAGIC = b"COCONUTR"
ORDER_SECTION = 1 << 20  # rows that are sorted together in an order; bounds the memory that takes
# Each column that rows are looked up by: the column that sorts it, and which word of a row counts.
ORDERS = {
    "sequences": ("sequence_order", 0),
    "ids": ("id_order", 0),
    "times": ("time_order", 0),
    "labels": ("label_order", 1),
}
SCAN_ROWS = 1 << 18
_TAIL = 2 << 20  # bytes of page checksums and description that opening reads ahead
SAMPLE_COLUMNS = ("samples", "sample_times", "tiles")
FITTED_COLUMNS = ("fitted_basis", "fitted_edges", "fitted_error", "fitted_gain", "fitted_cells")
# Columns that are derived from the rows, and not carried through a merge.
DERIVED = (
    "envelopes",
    "fences",
    "leaf_starts",
    "copies",
    *FITTED_COLUMNS,
    *SAMPLE_COLUMNS,
    *(s for s, _ in ORDERS.values()),
)
_BAD_PAGE = "has a page that fails its checksum"
NO_STRIPS = np.empty((0, 3), np.int64)


@dataclass(frozen=True)
class Description:
    """What a run's file and the manifest say of it. A run in memory has the first four."""

    rows: int
    leaf_size: int  # 0 if leaves vary
    ranges: dict[str, list[int]]  # the least and greatest of ids, times and sequences
    # Unbroken stretches of samples: the id of the first, how many, and their place in `samples`.
    strips: list[list[int]] = field(default_factory=list)
    # For repair, should the manifest be lost, and so not in it: the catalog's entries for those
    # recordings, or in format version 1, the name of each strip's.
    recordings: list[list[Any]] = field(default_factory=list, compare=False)
    names: list[str] = field(default_factory=list, compare=False)
    settings: dict[str, Any] = field(default_factory=dict)  # for repair, should the manifest go
    columns: dict[str, list[Any]] = field(default_factory=dict)  # offset, dtype and shape
    body: int = 0  # the bytes that page checksums cover
    salt: int = 0
    size: int = 0  # of the file


class Run:
    """An immutable Coconut-Tree. Bytes from a file are checked as they are first read."""

    def __init__(
        self,
        summarizer: Summarizer,
        description: Description,
        columns: Columns,
        stores: Sequence[Store],
        path: str = "",
        pages: PageChecksums | None = None,
    ) -> None:
        self.summarizer, self.description, self.stores = summarizer, description, tuple(stores)
        self.path, self.columns, self._pages = path, columns, pages
        self._search_pages = pages
        self.logs = [store for store in stores if isinstance(store, Log)]  # all but a raw file
        self.rows, self.ranges = description.rows, description.ranges
        self.strips = np.array(description.strips, np.int64) if description.strips else NO_STRIPS
        self.leaves = len(columns.get("fences", ()))
        self.weight = max(self.rows, len(columns.get("samples", ())))  # what a merge must move
        self._whole: set[str] = set()
        self._orders: dict[str, tuple[SecondaryIndex, Array]] = {}

    @classmethod
    def open(
        cls,
        path: str,
        description: Description,
        stores: Sequence[Store],
        summarizer: Summarizer,
        hashed: Array | None = None,
    ) -> "Run":
        """`hashed` is a map of the body that its writer has just taken the checksums from."""
        data = map_stored(path, description.size, exact=True)
        files.expect(data[:PAGE])
        files.expect(data[description.body :][-_TAIL:])
        framing.check_stamp(data, MAGIC, path)
        if read_description(data, path) != description:
            raise framing.damaged(path, "is not the file that the manifest names")
        return cls.over(data, path, description, stores, summarizer, hashed)

    @classmethod
    def over(
        cls,
        data: Array,
        path: str,
        description: Description,
        stores: Sequence[Store],
        summarizer: Summarizer,
        hashed: Array | None = None,
    ) -> "Run":
        paged = data[: description.body] if hashed is None else hashed
        columns = {
            name: np.ndarray(shape, dtype, paged, offset)
            for name, (offset, dtype, shape) in description.columns.items()
        }
        body = description.body
        count = -(-body // PAGE)
        sums = data[body : body + 8 * count].view(np.uint64)
        pages = (paged, sums, np.zeros(count, np.uint8), description.salt)
        run = cls(summarizer, description, columns, stores, path, pages)
        run.data = data
        if hashed is not None:
            # A search finds every page mapped and checked. A merge still checks what it copies.
            run._search_pages = (paged, sums, np.ones(count, np.uint8), description.salt)
        return run

    data: Array  # the whole file, for a run that has one

    @functools.cached_property
    def disk_bytes(self) -> int:
        """With its logs."""
        return self.description.size + sum(log.size for log in self.logs)

    @functools.cached_property
    def for_kernel(self) -> PreparedRun:
        """The run as the search kernel takes it."""
        values = self.columns.get("series")
        return self.summarizer.kernels.run(
            self.rows,
            self.description.leaf_size,
            self.columns,
            0 if values is None else DTYPE_CODES[values.dtype],
            [store.data for store in self.stores],
            self._search_pages,
        )

    def samples_for_kernel(self, strips: Array) -> PreparedSamples:
        samples, tiles = self.columns["samples"], self.columns.get("tiles")
        damaged = functools.partial(framing.damaged, self.path, _BAD_PAGE)
        return self.summarizer.kernels.sample_run(
            samples, DTYPE_CODES[samples.dtype], strips, tiles, self._pages, damaged
        )

    def damaged(self, store: int = -1) -> CorruptionError:
        if store >= 0:
            return self.stores[store].damaged()
        return framing.damaged(self.path, _BAD_PAGE)

    def bad_pages(self, first: int, end: int) -> Array:
        """Check the pages [first, end) that were not checked before."""
        assert self._pages
        data, sums, seen, salt = self._pages
        unseen = first + np.flatnonzero(seen[first:end] == 0)
        if len(unseen):
            first, end = int(unseen[0]), int(unseen[-1]) + 1
            found = self.summarizer.kernels.hash_pages(
                data[first * PAGE : end * PAGE], salt + first
            )
            seen[first:end] = np.frombuffer(found, np.uint64) == sums[first:end]
        return np.asarray(unseen[seen[unseen] == 0])

    def read(self, name: str, start: int = 0, stop: int | None = None) -> Array:
        """A checked slice of a column."""
        column = self.columns[name]
        piece = column[start:stop]
        if self._pages and name not in self._whole and len(piece):
            offset = self.description.columns[name][0] + start * column.strides[0]
            first, end = offset // PAGE, -(-(offset + piece.nbytes) // PAGE)
            if 0 in self._pages[2][first:end].tobytes() and len(self.bad_pages(first, end)):
                raise self.damaged()
            if len(piece) == len(column):
                self._whole.add(name)
        return piece

    def take(self, name: str, rows: Array) -> Array:
        """Checked rows of a column."""
        column = self.columns[name]
        if self._pages and name not in self._whole:
            if len(rows) * 8 * PAGE >= column.nbytes:
                self.read(name)
            else:
                size, seen = column.strides[0], self._pages[2]
                starts = self.description.columns[name][0] + rows * size
                checked = seen[starts // PAGE] & seen[(starts + (size - 1)) // PAGE]
                for row in (rows if size > PAGE else rows[checked == 0]).tolist():
                    self.read(name, row, row + 1)
        return column.take(rows, axis=0)

    def sequence_at(self, row: int) -> int:
        pages = self._pages
        if pages and not pages[2][(self.description.columns["sequences"][0] + 8 * row) // PAGE]:
            self.read("sequences", row, row + 1)
        return int(self.columns["sequences"].item(row))

    def scan(self, name: str) -> Iterator[tuple[int, Array]]:
        """A column in pieces, each with its first row, which is a multiple of BLOCK."""
        for start in range(0, self.rows, SCAN_ROWS):
            yield start, self.read(name, start, start + SCAN_ROWS)

    def codes(self, start: int, stop: int) -> Array:
        first = start // BLOCK
        rows = from_blocks(self.read("codes", first, -(-stop // BLOCK)))
        return rows[start - first * BLOCK : stop - first * BLOCK]

    def has_order(self, name: str) -> bool:
        """Format version 1 has an order only for ids. A run in memory sorts when first asked."""
        return ORDERS[name][0] in self.columns if self.path else "sequences" in self.columns

    def order(self, name: str) -> SecondaryIndex:
        return (self._orders.get(name) or self._open_order(name))[0]

    def _open_order(self, name: str) -> tuple[SecondaryIndex, Array]:
        column, (sorter, word) = self.columns[name], ORDERS[name]
        if (order := self.columns.get(sorter)) is None:
            # Of equal ids, which only a memtable's buffer has, the newest must come first.
            values = sections(column, word)
            order = np.concatenate([len(v) - 1 - v[::-1].argsort(kind="stable") for v in values])
            order = order.astype(np.uint32)
        damaged = functools.partial(framing.damaged, self.path, _BAD_PAGE)
        made = self.summarizer.new_order(column, word, order, ORDER_SECTION, self._pages, damaged)
        return self._orders.setdefault(name, (made, order))

    def rows_between(self, name: str, low: int, high: int) -> Iterator[Array]:
        """In pieces, the rows whose value in a column with an order is from `low` to `high`."""
        for section, (begin, end) in enumerate(self.order(name).places(low, high)):
            for start in range(begin, end, SCAN_ROWS):
                stop = min(end, start + SCAN_ROWS)
                if self.path:
                    rows = self.read(ORDERS[name][0], start, stop)
                else:
                    rows = self._orders[name][1][start:stop]
                yield np.add(rows, section * ORDER_SECTION, dtype=np.int64)

    def find(self, ids: Array) -> Array:
        """The row of each id, dead or alive, or -1."""
        return np.frombuffer(self.order("ids").rows_of(ids), np.int64)

    def labels(self, rows: Array) -> list[bytes | None]:
        if "labels" not in self.columns:
            return [None] * len(rows)
        return read_labels(self.take("labels", rows), self.stores)

    def series(self, rows: Array) -> Iterator[tuple[Array, Array]]:
        """The values as they were given, in groups of one dtype: (which of `rows`, values)."""
        if "locations" not in self.columns:
            yield np.arange(len(rows)), self.take("series", rows)
            return
        places = {name: self.take(name, rows) for name in ("locations", "checks")}
        yield from read_series(places, self.stores, self.summarizer)


def samples_for_kernel(runs: Iterable["LiveRun"]) -> tuple[PreparedSamples, ...]:
    return tuple([live.samples_for_kernel for live in runs if len(live.strips)])


def sections(column: Array, word: int) -> Iterator[Array]:
    """The values that an order sorts, a section at a time."""
    values = column.reshape(len(column), -1)[:, word]
    return (values[start : start + ORDER_SECTION] for start in range(0, len(values), ORDER_SECTION))


def read_description(data: Array, path: str) -> Description:
    start = int.from_bytes(data[-8:].tobytes(), "little")
    return Description(**{**framing.unframe(data[:-8], start, path)[0], "size": len(data)})


def read_labels(entries: Array, stores: Sequence[Store]) -> list[bytes | None]:
    places, first, inverse = np.unique(entries[:, 0], return_index=True, return_inverse=True)
    where = list(zip(*(part.tolist() for part in split_location(places)[:2]), strict=True))
    labels = [label_at(stores[store].data.data, at) if at else None for store, at in where]
    if len(bad := np.flatnonzero((label_hashes(labels) != entries[first, 1:]).any(axis=1))):
        raise stores[where[bad[0]][0]].damaged()
    return [labels[place] for place in inverse.tolist()]


def stored_series(
    locations: Array, stores: Sequence[Store], length: int
) -> Iterator[tuple[Store, Array, Array]]:
    """Unchecked values, in groups of one store and dtype: (store, which rows, values)."""
    numbers, offsets, codes = split_location(locations)
    groups = numbers * 16 + codes
    for group in np.unique(groups).tolist():
        store, dtype, which = (
            stores[group // 16],
            DTYPES[group % 16],
            np.flatnonzero(groups == group),
        )
        rows = windows_of(store.data, length * dtype.itemsize)
        if offsets[which].max() >= len(rows):
            raise store.damaged()
        yield store, which, files.gather(rows, offsets[which]).view(dtype)


def read_series(
    columns: Columns, stores: Sequence[Store], summarizer: Summarizer
) -> Iterator[tuple[Array, Array]]:
    for store, which, values in stored_series(
        columns["locations"], stores, summarizer.shape.points
    ):
        if not summarizer.intact(values, columns["checks"][which]).all():
            raise store.damaged()
        yield which, values


def gathered(groups: Sequence[tuple[Array, Array]]) -> Array:
    """One array, in their common dtype, of groups of (which rows, values). There must be one."""
    dtype, rows = np.result_type(*{v.dtype for _, v in groups}), sum(len(v) for _, v in groups)
    out = np.empty((rows, groups[0][1].shape[1]), dtype)
    for which, values in groups:
        out[which] = values
    return out


@dataclass(frozen=True)
class LiveRun:
    """A run, less its dead rows and samples. `dead` has a bit a row, and never changes."""

    run: Run
    dead: Array | None = None
    dead_rows: int = 0
    level: int = 0
    kept_strips: Array | None = None  # the run's strips less their dead samples, if it has any

    @property
    def strips(self) -> Array:
        return self.run.strips if self.kept_strips is None else self.kept_strips

    @functools.cached_property
    def samples_for_kernel(self) -> PreparedSamples:
        return self.run.samples_for_kernel(self.strips)

    @property
    def rows(self) -> int:
        return self.run.rows - self.dead_rows

    @functools.cached_property
    def unfiltered(self) -> SearchSource:
        return SearchSource(self.run.for_kernel, self.dead)

    def no_bits(self) -> Array:
        return np.zeros(-(-self.run.rows // BLOCK) * (BLOCK // 8), np.uint8)

    def alive(self, rows: Array) -> Array:
        if self.dead is None:
            return np.ones(len(rows), bool)
        return np.asarray(self.dead[rows >> 3] >> (rows & 7) & 1 == 0)

    def alive_between(self, start: int, stop: int) -> Array | slice:
        """An index that picks the live rows out of [start, stop)."""
        if self.dead is None:
            return slice(None)
        bits = np.unpackbits(self.dead[start // 8 : -(-stop // 8)], bitorder="little")
        return np.flatnonzero(bits[start % 8 :][: stop - start] == 0)

    def scan(self, name: str) -> Iterator[Array]:
        """The live rows of a column, in pieces."""
        for start, piece in self.run.scan(name):
            yield piece[self.alive_between(start, start + len(piece))]

    def find(self, ids: Array) -> tuple[Array, Array]:
        """Which of `ids` are alive here, and their rows."""
        if self.rows:
            low, high = self.run.ranges["ids"]
            if len(which := np.flatnonzero((ids >= low) & (ids <= high))):
                rows = self.run.find(ids[which])
                which, rows = which[rows >= 0], rows[rows >= 0]
                alive = self.alive(rows)
                return which[alive], rows[alive]
        return ids[:0], ids[:0]
