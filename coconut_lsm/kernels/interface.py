"""The interface that every backend implements: `reference/` in NumPy, and `native/` in C++.

These conventions hold for every method:

- Arrays are contiguous.
- A result of type `bytearray` holds raw values, which the caller reads with `np.frombuffer`.
- A `dtype` argument is a position in `layout.DTYPES`.
"""

from collections.abc import Callable
from typing import Any, Protocol

from .layout import Array, Columns
from .requests import JoinRequest, PreparedRun, PreparedSamples, Request, ScanRequest

# What a kernel needs to verify the pages of a run file as it reads them: the bytes of the file,
# the checksum of each page, a flag per page that is set once it is verified, and the salt.
PageChecksums = tuple[Array, Array, Array, int]


class Kernels(Protocol):
    """The inner loops for rows of one shape and one kind of summary. `kernels.load` makes them."""

    def check_rows(
        self, values: Array, dtype: int, limit: float, threads: int, /
    ) -> tuple[bytearray, bool]:
        """Return each row's uint32 checksum, and whether every value lies within +-`limit`."""

    def summarize(self, data: Array, locations: Array, columns: Columns, threads: int, /) -> None:
        """Summarise the series that lie at `locations` in `data`.

        This fills the column `codes`, and also `moments`, `coarse` and `fine` if they are present.
        """

    def summarize_windows(
        self, samples: tuple[PreparedSamples, ...], ids: Array, columns: Columns, threads: int, /
    ) -> bytearray:
        """Summarise the windows that start at `ids`, into the same columns as `summarize`.

        Returns a bool per window. It is false if the window touches a gap, and the window's row in
        `columns` is then left unfilled.
        """

    def keys(self, codes: Array, /) -> bytearray:
        """Return the uint64 key of each row of codes."""

    def fill(
        self, log: Array, rows: Array, columns: Columns, extras: Columns, first: int, /
    ) -> tuple[list[int], bool]:
        """Summarise logged rows, and put them into a memtable buffer's columns from row `first`.

        `rows` has the dtype LOGGED_ROW_DTYPE. Their codes are also written to `extras["blocks"]`,
        and `extras["ranges"]` is widened to cover their ids, times and sequence numbers.

        Returns the keys of the rows, and whether any row has a label.
        """

    def products(self, rows: Array, columns: Array, width: int, /) -> bytearray:
        """Return the int32 dot products of two sets of int16 vectors, shaped (columns, rows).

        The `width` of the vectors must be a multiple of 16.
        """

    def fitted_cells(self, columns: Columns, cells: Array, /) -> None:
        """Fill `cells` with the slices of the fitted stage, for the sketches in `columns`.

        `columns` holds `coarse` and `fine`, and the stage's basis, edges and error.
        """

    def details(self, columns: Columns, details: Array, threads: int, /) -> None:
        """Fill `details` with a row for each of the sketches in `columns`.

        `columns` holds `coarse` and `fine`, and also `detail_basis` and `detail_widths`.
        """

    def hash_pages(self, data: Array, seed: int, /) -> bytearray:
        """Return the uint64 checksum of each page. Page `n` is hashed with the seed `seed + n`."""

    def run(
        self,
        rows: int,
        leaf_size: int,
        columns: Columns,
        dtype: int,
        stores: list[Array],
        pages: PageChecksums | None,
        resident: list[Array] = ...,
        /,
    ) -> PreparedRun:
        """Prepare a run for `search`.

        `leaf_size` is the size of every leaf but the last, or 0 if the leaves differ in size.
        `dtype` is that of the column `series`, if the run has one. `stores` holds the bytes of the
        files, such as logs, into which the column `locations` points. `resident` lists the mapped
        arrays that searches should keep in the page cache.
        """

    def search(self, request: Request, /) -> tuple[bytearray | None, Any, Any]:
        """Search the runs of an index. The result takes one of three forms:

        - On success: the hits of all queries as HIT_DTYPE records, the position at which each
          query's hits end, and the values of SEARCH_COUNTERS.
        - If bytes fail their checksum: None, the run's position in `request.sources`, and the
          number of the damaged store, which is -1 for the run's own file.
        - If the work exceeds `request.budget`: three Nones. Only compiled kernels give up.
        """

    def sample_run(
        self,
        values: Array,
        dtype: int,
        extents: Array,
        tiles: Array | None,
        pages: PageChecksums | None,
        damaged: Callable[[], Exception],
        /,
    ) -> PreparedSamples:
        """Prepare the samples of one run of a recording index for the other kernels.

        Each row of `extents` describes consecutive samples: the id of the first, their number, and
        the first one's row in `values`. Reading bytes that fail their checksum raises `damaged()`.
        """

    def read_windows(
        self,
        samples: tuple[PreparedSamples, ...],
        ids: Array,
        length: int,
        rows: Array,
        threads: int,
        /,
    ) -> None:
        """Fill the float64 `rows` with the windows that start at `ids`.

        Every sample of those windows must be stored.
        """

    def scan(self, request: ScanRequest, /) -> tuple[bytearray, list[int], tuple[int, int, int]]:
        """Search recordings from their samples alone, without the index of windows.

        Returns the hits of all queries as HIT_DTYPE records, the position at which each query's
        hits end, and three counts: samples scanned, windows that passed their bound, and windows
        read.
        """

    def pair_distances(self, rows: Array, length: int, pairs: Array, threads: int, /) -> bytearray:
        """Return the float64 distance of each pair. A pair is two positions in float64 `rows`."""

    def join(self, request: JoinRequest, /) -> None:
        """Compare the pairs of windows in the request, and update its nearest neighbours."""


class SecondaryIndex(Protocol):
    """Finds the rows of a run by their value in one column.

    It rests on a permutation that lists the rows in order of that value. The permutation is sorted
    one section at a time, so a lookup bisects every section.
    """

    def row_of(self, value: int, /) -> int:
        """Return the first row in the permutation that has the value, or -1 if none has it."""

    def rows_of(self, wanted: Array, /) -> bytearray:
        """Return the result of `row_of` for each wanted value, as int64."""

    def places(self, low: int, high: int, /) -> list[tuple[int, int]]:
        """For each section, return the part of the permutation whose values are in [low, high]."""


class StorageKernels(Protocol):
    """The inner loops that do not depend on the shape of a row. A module implements them."""

    def read_log(
        self, data: Array, start: int, salt: int, threads: int, /
    ) -> tuple[bytearray, bytes, int, int, int]:
        """Read the records of a log from `start`, up to the first that is cut short or damaged.

        Returns five things: the rows as LOGGED_ROW_DTYPE records, the tombstones, the offset at
        which the records end, the next sequence number, and the first kind of time that any
        record sets.
        """

    def checksums(self, values: Array, rows: int, /) -> bytearray:
        """Cut an array into `rows` equal parts, and return the uint32 checksum of each."""

    def Order(
        self,
        column: Array,
        word: int,
        permutation: Array,
        section_rows: int,
        pages: PageChecksums | None,
        damaged: Callable[[], Exception],
        /,
    ) -> SecondaryIndex:
        """Make a secondary index over the int64 at position `word` in each row of a column.

        Reading bytes that fail their checksum raises `damaged()`.
        """
