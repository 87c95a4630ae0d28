"""Part 1 of the demo: stream random walks into an index, and time its search against a scan."""

import statistics
import tempfile

import numpy as np

from ... import Index
from ... import open as open_series
from ...kernels.layout import Array
from ..terminal import format_size, print_line, print_table, progress_bar
from .checks import normalize_in_place, require_equal, timed

_LENGTH = 256
_K = 10
_SHORTLIST = 4 * _K
_BATCHES = 40
_DELETED_SHARE = 0.01
_TIMED_QUERIES = 40
MIN_SERIES = 100 * _BATCHES


class _Scan:
    """A brute-force search, which is both the baseline for speed and the check on the answers.

    It keeps every series in memory, already normalised. A series' id is its row number.
    """

    def __init__(self, capacity: int) -> None:
        self._rows = np.empty((capacity, _LENGTH), np.float32)
        self._deleted = np.empty(0, np.int64)
        self.count = 0

    def add(self, series: Array) -> None:
        self._rows[self.count : self.count + len(series)] = series
        self.count += len(series)

    def delete(self, ids: Array) -> None:
        self._deleted = np.concatenate([self._deleted, ids])

    def search(self, query: Array) -> Array:
        """Return the nearest ids. They are shortlisted in float32, and then ranked in float64."""
        products = self._rows[: self.count] @ query
        products[self._deleted] = -np.inf
        ids = np.argpartition(products, -_SHORTLIST)[-_SHORTLIST:]
        rows = normalize_in_place(np.vstack([query, self._rows[ids]]).astype(np.float64))
        distances = np.linalg.norm(rows[1:] - rows[0], axis=1)
        return ids[np.lexsort((ids, distances))[:_K]]


def _random_walks(random: np.random.Generator, count: int) -> Array:
    steps = random.standard_normal((count, _LENGTH), np.float32)
    return normalize_in_place(steps.cumsum(axis=1, out=steps))


def compare_with_scan(count: int) -> None:
    random = np.random.default_rng(0)
    scan = _Scan(count)
    print_line(
        f"1. Streaming {count:,} random walks of {_LENGTH} points in, and searching meanwhile."
    )
    # An index from `open(None)` would not sync its writes, so this one gets a folder.
    with (
        tempfile.TemporaryDirectory(prefix="coconut-demo-") as folder,
        open_series(folder, _LENGTH, memory="256MB") as index,
    ):
        seconds_adding = _stream(index, scan, random, count)
        index.flush()
        stats = index.stats()
        queries = _random_walks(random, _TIMED_QUERIES)
        # The two are not interleaved, because the scan's threads keep spinning after it returns.
        index_results = [timed(index.search, query, _K) for query in queries]
    scan_results = [timed(scan.search, query) for query in queries]
    for (hits, _), (ids, _) in zip(index_results, scan_results, strict=True):
        require_equal(hits.ids, ids)

    print_line(
        f"Added {count / seconds_adding:,.0f} per second, durably, and deleted "
        f"{count - stats['series']:,}. The index took {format_size(stats['disk_bytes'])}."
    )
    print_line(
        f"All {_BATCHES + _TIMED_QUERIES} answers, during the stream and after, match a full scan."
    )
    print_line(
        f"The exact {_K} nearest of {stats['series']:,} series, median of {_TIMED_QUERIES} queries:"
    )
    index_seconds = statistics.median(seconds for _, seconds in index_results)
    scan_seconds = statistics.median(seconds for _, seconds in scan_results)
    speedup = f"{scan_seconds / index_seconds:.1f} times the scan's speed"
    table = [
        ["  coconut-lsm", f"{index_seconds * 1e3:.2f} ms", speedup],
        ["  NumPy scan in memory", f"{scan_seconds * 1e3:.2f} ms", ""],
    ]
    print_table(table, left=(0, 2))


def _stream(index: Index, scan: _Scan, random: np.random.Generator, count: int) -> float:
    """Repeatedly add a batch, delete some series and search. Return the seconds spent adding."""
    seconds_adding = 0.0
    with progress_bar("streaming", " series", count) as bar:
        for batch in range(1, _BATCHES + 1):
            series = _random_walks(random, count * batch // _BATCHES - scan.count)
            _, seconds = timed(index.add, series)
            seconds_adding += seconds
            scan.add(series)
            deleted_ids = random.integers(scan.count, size=int(len(series) * _DELETED_SHARE))
            index.delete(deleted_ids)
            scan.delete(deleted_ids)
            query = _random_walks(random, 1)[0]
            require_equal(index.search(query, _K).ids, scan.search(query))
            bar.update(len(series))
    return seconds_adding
