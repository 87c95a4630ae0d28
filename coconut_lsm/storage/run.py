"""A run, which holds rows in key order as named columns, in a mapped file or in memory."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..columns import COLUMNS, IDS, Column
from ..errors import CorruptionError
from ..kernels.interface import PageChecksums, SecondaryIndex
from ..kernels.layout import BLOCK, DTYPE_CODES, PAGE, Array, Columns, from_blocks
from ..kernels.requests import PreparedRun, PreparedSamples, SearchSource
from ..summary._summarizer import Summarizer
from ..timestamps import TimeKind
from . import files, framing
from .folder import map_stored
from .locations import read_series, read_texts
from .log import Log, Store
from .resident import resident_tier
from .texts import FIRST_HASH_WORD

MAGIC = b"COCONUTR"
SCAN_ROWS = 1 << 18  # A scan reads a column in chunks of this many rows.

# A secondary index sorts each section of this many rows by itself, which bounds the memory needed.
INDEX_SECTION_ROWS = 1 << 20
# For each column that has a secondary index, this gives the name of the column that stores the
# index, and which int64 of a row's entry is sorted.
SECONDARY_INDEXES = {
    "sequences": ("sequence_order", 0),
    **{c.name: (c.index_name, FIRST_HASH_WORD if c.is_text else 0) for c in COLUMNS},
}
SAMPLE_COLUMNS = ("samples", "sample_times", "tiles")
FITTED_COLUMNS = ("fitted_basis", "fitted_edges", "fitted_error", "fitted_gain", "fitted_cells")
DETAIL_COLUMNS = ("detail_basis", "detail_widths", "detail_loss", "details")
# A merge does not carry these columns along with the rows. They are built anew for each run.
DERIVED = (
    "envelopes",
    "fences",
    "leaf_starts",
    "copies",
    *FITTED_COLUMNS,
    *DETAIL_COLUMNS,
    *SAMPLE_COLUMNS,
    *(index_name for index_name, _ in SECONDARY_INDEXES.values()),
)

_NO_EXTENTS = np.empty((0, 3), np.int64)
_PREFETCHED_TAIL_BYTES = 2 << 20  # The end of a file holds its page checksums and description.
# `take` checks a whole column if it is asked for at least one row per this many bytes of it.
_CHECK_ALL_BYTES_PER_ROW = 8 * PAGE
_BAD_PAGE = "has a page that fails its checksum"


@dataclass(frozen=True)
class Description:
    """The metadata of a run, which both its file and the manifest store.

    The names of the fields are keys of the stored JSON. A run in memory has only the first four.
    """

    rows: int
    leaf_size: int  # This is 0 if the leaves differ in size.
    ranges: dict[str, list[int]]  # The lowest and highest value of ids, times and sequences.
    # The extents, which are unbroken ranges of samples. Each has the id of its first sample, its
    # number of samples, and its start in the column "samples".
    strips: list[list[int]] = field(default_factory=list)
    # Repair needs the next three fields if the manifest is lost. `recordings` has the catalog's
    # entries for the extents. Format version 1 has `names` instead, with one name per extent.
    # The manifest's copy leaves these two empty.
    recordings: list[list[Any]] = field(default_factory=list, compare=False)
    names: list[str] = field(default_factory=list, compare=False)
    settings: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, list[Any]] = field(default_factory=dict)  # Offset, dtype and shape of each.
    body: int = 0  # The number of bytes that the page checksums cover.
    salt: int = 0
    size: int = 0  # The size of the file.


class Run:
    """An immutable Coconut-Tree, with all the rows that it was written with.

    A run does not know which of its rows have since been deleted; a `LiveRun` does. The pages of
    a file are checked against their checksums when they are first read.
    """

    data: Array  # The map of the whole file. A run in memory lacks this attribute.

    def __init__(
        self,
        summarizer: Summarizer,
        description: Description,
        columns: Columns,
        stores: Sequence[Store],
        path: str = "",
        pages: PageChecksums | None = None,
    ) -> None:
        self.summarizer = summarizer
        self.description = description
        self.columns = columns
        self.stores = tuple(stores)
        self.path = path
        self.logs = [store for store in stores if isinstance(store, Log)]  # Not a tree's raw file.
        self.rows = description.rows
        self.ranges = description.ranges
        self.extents = np.array(description.strips, np.int64) if description.strips else _NO_EXTENTS
        self.leaves = len(columns.get("fences", ()))
        # The weight is the number of rows or samples that a merge of this run must move.
        self.weight = max(self.rows, len(columns.get("samples", ())))
        self._pages = pages
        self._pages_for_search = pages
        self._checked_columns: set[str] = set()
        self._secondary_indexes: dict[str, tuple[SecondaryIndex, Array]] = {}

    @classmethod
    def open(
        cls,
        path: str,
        description: Description,
        stores: Sequence[Store],
        summarizer: Summarizer,
        verified_map: Array | None = None,
    ) -> "Run":
        """Map a run's file, and check that it is the one that `description` describes.

        `verified_map` is a map of the body from which its writer has just computed the checksums.
        """
        data = map_stored(path, description.size, exact=True)
        files.prefetch(data[:PAGE])
        files.prefetch(data[description.body :][-_PREFETCHED_TAIL_BYTES:])
        framing.check_stamp(data, MAGIC, path)
        if read_description(data, path) != description:
            raise framing.damaged(path, "is not the file that the manifest names")
        return cls.from_map(data, path, description, stores, summarizer, verified_map)

    @classmethod
    def from_map(
        cls,
        data: Array,
        path: str,
        description: Description,
        stores: Sequence[Store],
        summarizer: Summarizer,
        verified_map: Array | None = None,
    ) -> "Run":
        """Make a run from the map of its file, without checking the stamp or the description."""
        body = data[: description.body] if verified_map is None else verified_map
        columns = {
            name: np.ndarray(shape, dtype, body, offset)
            for name, (offset, dtype, shape) in description.columns.items()
        }
        page_count = -(-description.body // PAGE)
        checksums = data[description.body :][: 8 * page_count].view(np.uint64)
        pages = (body, checksums, np.zeros(page_count, np.uint8), description.salt)
        run = cls(summarizer, description, columns, stores, path, pages)
        run.data = data
        if verified_map is not None:
            # A search finds every page mapped and checked. A merge still checks what it copies.
            all_checked = np.ones(page_count, np.uint8)
            run._pages_for_search = (body, checksums, all_checked, description.salt)
        return run

    @functools.cached_property
    def disk_bytes(self) -> int:
        """The size of the run's file and of its logs."""
        return self.description.size + sum(log.size for log in self.logs)

    @functools.cached_property
    def for_kernel(self) -> PreparedRun:
        """The run in the form that the search kernel takes."""
        values = self.columns.get("series")
        return self.summarizer.kernels.run(
            self.rows,
            self.description.leaf_size,
            self.columns,
            0 if values is None else DTYPE_CODES[values.dtype],
            [store.data for store in self.stores],
            self._pages_for_search,
            self.resident_tier,
        )

    @functools.cached_property
    def resident_tier(self) -> list[Array]:
        """The arrays that searches keep in the page cache. A run in memory has none."""
        return resident_tier(self.columns, self._pages[1]) if self._pages else []

    @property
    def resident_bytes(self) -> int:
        return sum(array.nbytes for array in self.resident_tier)

    def samples_for_kernel(self, extents: Array) -> PreparedSamples:
        """Return the samples of these extents in the form that the kernels take."""
        samples = self.columns["samples"]
        tiles = self.columns.get("tiles")
        damaged = functools.partial(framing.damaged, self.path, _BAD_PAGE)
        return self.summarizer.kernels.sample_run(
            samples, DTYPE_CODES[samples.dtype], extents, tiles, self._pages, damaged
        )

    def damaged(self, store: int = -1) -> CorruptionError:
        """Return the error for a failed checksum in a numbered store, or else in the run's file."""
        if store >= 0:
            return self.stores[store].damaged()
        return framing.damaged(self.path, _BAD_PAGE)

    def bad_pages(self, first: int, end: int) -> Array:
        """Check the pages in [first, end) that have not passed yet. Return those that fail."""
        assert self._pages
        body, checksums, passed, salt = self._pages
        unchecked = first + np.flatnonzero(passed[first:end] == 0)
        if len(unchecked):
            first, end = int(unchecked[0]), int(unchecked[-1]) + 1
            span = body[first * PAGE : end * PAGE]
            computed = self.summarizer.kernels.hash_pages(span, salt + first)
            passed[first:end] = np.frombuffer(computed, np.uint64) == checksums[first:end]
        return np.asarray(unchecked[passed[unchecked] == 0])

    def read(self, name: str, start: int = 0, stop: int | None = None) -> Array:
        """Return a slice of a column, after checking the pages that it lies on."""
        column = self.columns[name]
        values = column[start:stop]
        if self._pages and name not in self._checked_columns and len(values):
            offset = self.description.columns[name][0] + start * column.strides[0]
            first, end = offset // PAGE, -(-(offset + values.nbytes) // PAGE)
            passed = self._pages[2]
            if 0 in passed[first:end].tobytes() and len(self.bad_pages(first, end)):
                raise self.damaged()
            if len(values) == len(column):
                self._checked_columns.add(name)
        return values

    def take(self, name: str, rows: Array) -> Array:
        """Return some rows of a column, after checking the pages that they lie on."""
        column = self.columns[name]
        if self._pages and name not in self._checked_columns:
            if len(rows) * _CHECK_ALL_BYTES_PER_ROW >= column.nbytes:
                self.read(name)
            else:
                row_bytes = column.strides[0]
                passed = self._pages[2]
                starts = self.description.columns[name][0] + rows * row_bytes
                ends_passed = passed[starts // PAGE] & passed[(starts + (row_bytes - 1)) // PAGE]
                # A row that is larger than a page may also have pages between its two ends.
                unchecked = rows if row_bytes > PAGE else rows[ends_passed == 0]
                for row in unchecked.tolist():
                    self.read(name, row, row + 1)
        return column.take(rows, axis=0)

    def show(self, column: Column, rows: Array, time_kind: TimeKind) -> Array:
        """Return the ids, times or texts of some rows, in the form that a user sees."""
        if not column.is_text:
            return column.show(self.take(column.name, rows), time_kind)
        if column.name not in self.columns:
            return np.empty(len(rows), object)
        return column.show(read_texts(self.take(column.name, rows), self.stores), time_kind)

    def sequence_at(self, row: int) -> int:
        """Return the sequence number of one row. This is much faster than `take`."""
        if self._pages:
            passed = self._pages[2]
            if not passed[(self.description.columns["sequences"][0] + 8 * row) // PAGE]:
                self.read("sequences", row, row + 1)
        return int(self.columns["sequences"].item(row))

    def scan(self, name: str) -> Iterator[tuple[int, Array]]:
        """Yield a column in chunks, each after its first row, which is a multiple of BLOCK."""
        for start in range(0, self.rows, SCAN_ROWS):
            yield start, self.read(name, start, start + SCAN_ROWS)

    def codes(self, start: int, stop: int) -> Array:
        """Return the summaries of the rows in [start, stop), with the shape (rows, segments)."""
        first = start // BLOCK
        rows = from_blocks(self.read("codes", first, -(-stop // BLOCK)))
        return rows[start - first * BLOCK : stop - first * BLOCK]

    def has_secondary_index(self, name: str) -> bool:
        """Tell whether a column has a secondary index.

        A file of format version 1 has one only for ids. A run of series in memory builds each
        index when it is first used.
        """
        return (
            SECONDARY_INDEXES[name][0] in self.columns if self.path else "sequences" in self.columns
        )

    def secondary_index(self, name: str) -> SecondaryIndex:
        return (self._secondary_indexes.get(name) or self._open_secondary_index(name))[0]

    def _open_secondary_index(self, name: str) -> tuple[SecondaryIndex, Array]:
        """Return the kernels' index of a column, and the sorted row numbers that it uses."""
        column = self.columns[name]
        index_name, word = SECONDARY_INDEXES[name]
        order = self.columns.get(index_name)
        if order is None:
            # Only a memtable's buffer has equal ids. The newest of them must come first.
            parts = [len(v) - 1 - v[::-1].argsort(kind="stable") for v in sections(column, word)]
            order = np.concatenate(parts).astype(np.uint32)
        damaged = functools.partial(framing.damaged, self.path, _BAD_PAGE)
        index = self.summarizer.new_secondary_index(
            column, word, order, INDEX_SECTION_ROWS, self._pages, damaged
        )
        return self._secondary_indexes.setdefault(name, (index, order))

    def rows_between(self, name: str, low: int, high: int) -> Iterator[Array]:
        """Yield, in chunks, the rows whose value in an indexed column is in [low, high]."""
        for section, (begin, end) in enumerate(self.secondary_index(name).places(low, high)):
            for start in range(begin, end, SCAN_ROWS):
                stop = min(end, start + SCAN_ROWS)
                if self.path:
                    rows = self.read(SECONDARY_INDEXES[name][0], start, stop)
                else:
                    rows = self._secondary_indexes[name][1][start:stop]
                yield np.add(rows, section * INDEX_SECTION_ROWS, dtype=np.int64)

    def find(self, ids: Array) -> Array:
        """Return the row of each id, even if it was deleted, or -1 if the run lacks the id."""
        return np.frombuffer(self.secondary_index("ids").rows_of(ids), np.int64)

    def series(self, rows: Array) -> Iterator[tuple[Array, Array]]:
        """Yield (places in `rows`, values as they were given) for groups of rows of one dtype."""
        if "locations" not in self.columns:
            yield np.arange(len(rows)), self.take("series", rows)
            return
        pointers = {name: self.take(name, rows) for name in ("locations", "checks")}
        yield from read_series(pointers, self.stores, self.summarizer)


def sections(column: Array, word: int) -> Iterator[Array]:
    """Yield the values that a secondary index sorts, one section at a time."""
    values = column.reshape(len(column), -1)[:, word]
    return (
        values[start : start + INDEX_SECTION_ROWS]
        for start in range(0, len(values), INDEX_SECTION_ROWS)
    )


def read_description(data: Array, path: str) -> Description:
    """Parse the description in the map of a run's file. The last 8 bytes give its offset."""
    start = int.from_bytes(data[-8:].tobytes(), "little")
    fields, _ = framing.unframe(data[:-8], start, path)
    return Description(**fields | {"size": len(data)})


def show_columns(
    found: Sequence[tuple[Run, Array, Array]], ids: Array, time_kind: TimeKind
) -> Columns:
    """Return every column that a user gave for these ids, by name, in the form that a user sees.

    Each item of `found` is a run, some places in `ids`, and the run's rows that have those ids.
    """
    shown = {IDS.name: ids}
    for column in COLUMNS:
        if column is IDS:
            continue
        if column.is_text:
            values = np.empty(len(ids), object)
        else:
            values = column.show(np.zeros(len(ids), np.int64), time_kind)
        for run, places, rows in found:
            values[places] = run.show(column, rows, time_kind)
        shown[column.name] = values
    return shown


def join_groups(groups: Sequence[tuple[Array, Array]]) -> Array:
    """Join one or more groups of (row numbers, values) into one array of their common dtype."""
    dtype = np.result_type(*{values.dtype for _, values in groups})
    count = sum(len(values) for _, values in groups)
    joined = np.empty((count, groups[0][1].shape[1]), dtype)
    for rows, values in groups:
        joined[rows] = values
    return joined


@dataclass(frozen=True)
class LiveRun:
    """A `Run` as the index sees it at one moment: with its deletions so far, and its level.

    A `Run` never changes, and holds every row that it was written with. Deleting, replacing or
    expiring rows gives a new `LiveRun` around the same `Run`. A search or a snapshot that holds
    the older `LiveRun` therefore still sees the rows.
    """

    run: Run
    dead: Array | None = None  # One bit per row, which is set if the row is gone. Never modified.
    dead_rows: int = 0
    level: int = 0
    kept_extents: Array | None = None  # The extents that remain, if any samples were removed.

    @property
    def extents(self) -> Array:
        """The extents of the live samples."""
        return self.run.extents if self.kept_extents is None else self.kept_extents

    @functools.cached_property
    def samples_for_kernel(self) -> PreparedSamples:
        return self.run.samples_for_kernel(self.extents)

    @property
    def rows(self) -> int:
        """The number of live rows."""
        return self.run.rows - self.dead_rows

    @functools.cached_property
    def unfiltered(self) -> SearchSource:
        return SearchSource(self.run.for_kernel, self.dead)

    def empty_bitmap(self) -> Array:
        """Return a new bitmap with a clear bit for each row, padded to whole blocks."""
        return np.zeros(-(-self.run.rows // BLOCK) * (BLOCK // 8), np.uint8)

    def alive(self, rows: Array) -> Array:
        """Return a mask of the live ones among `rows`."""
        if self.dead is None:
            return np.ones(len(rows), bool)
        return np.asarray((self.dead[rows >> 3] >> (rows & 7)) & 1 == 0)

    def alive_between(self, start: int, stop: int) -> Array | slice:
        """Return a subscript that selects the live rows from a column's slice [start, stop)."""
        if self.dead is None:
            return slice(None)
        bits = np.unpackbits(self.dead[start // 8 : -(-stop // 8)], bitorder="little")
        return np.flatnonzero(bits[start % 8 :][: stop - start] == 0)

    def scan(self, name: str) -> Iterator[Array]:
        """Yield the live rows of a column, in chunks."""
        for start, values in self.run.scan(name):
            yield values[self.alive_between(start, start + len(values))]

    def find(self, ids: Array) -> tuple[Array, Array]:
        """Return the places in `ids` of the ids that are alive in this run, and their rows."""
        if self.rows:
            low, high = self.run.ranges["ids"]
            places = np.flatnonzero((ids >= low) & (ids <= high))
            if len(places):
                rows = self.run.find(ids[places])
                places, rows = places[rows >= 0], rows[rows >= 0]
                alive = self.alive(rows)
                return places[alive], rows[alive]
        return ids[:0], ids[:0]


def samples_for_kernel(runs: Iterable[LiveRun]) -> tuple[PreparedSamples, ...]:
    """Return the live samples of each run that has some, in the form that the kernels take."""
    return tuple([live.samples_for_kernel for live in runs if len(live.extents)])
