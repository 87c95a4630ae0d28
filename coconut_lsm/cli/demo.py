"""`demo`: a stream of random walks, searched as it goes, and every answer checked by a scan."""

import os
import statistics
import tempfile
import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .. import Index, inputs
from .. import open as open_series
from ..errors import CoconutError
from ..kernels import kernel_info
from ..kernels.layout import Array
from . import flags
from .flags import Args, Commands
from .terminal import progress_bar, say, say_table, size

_T = TypeVar("_T")
_LENGTH, _K = 256, 10
_BATCHES, _DELETED_SHARE, _TIMED_QUERIES = 40, 0.01, 40


def register(commands: Commands) -> None:
    summary = "stream generated series into a temporary index, and race it against a scan"
    parser = flags.command(commands, demo, summary, "", "--series 2000000", index=False)
    parser.add_argument(
        "--series",
        type=int,
        default=500_000,
        metavar="N",
        help="how many; each takes 1 KB of memory and 1.5 KB of disk (default: 500000)",
    )


class _Scan:
    """The rival and the judge: every series in memory, already normalised, under its id."""

    def __init__(self, capacity: int) -> None:
        self._rows = np.empty((capacity, _LENGTH), np.float32)
        self._dead = np.empty(0, np.int64)
        self.count = 0

    def add(self, series: Array) -> None:
        self._rows[self.count : self.count + len(series)] = series
        self.count += len(series)

    def delete(self, ids: Array) -> None:
        self._dead = np.concatenate([self._dead, ids])

    def search(self, query: Array) -> Array:
        """One float32 product makes a short list, and float64 puts that in order."""
        likeness = self._rows[: self.count] @ query
        likeness[self._dead] = -np.inf
        short = np.argpartition(likeness, -4 * _K)[-4 * _K :]
        rows = _normalized(np.vstack([query, self._rows[short]]).astype(np.float64))
        return short[np.lexsort((short, np.linalg.norm(rows[1:] - rows[0], axis=1)))[:_K]]


def _normalized(rows: Array) -> Array:
    rows -= rows.mean(1, keepdims=True)
    rows /= np.sqrt(np.einsum("ij,ij->i", rows, rows) / _LENGTH)[:, None]
    return rows


def _walks(random: np.random.Generator, count: int) -> Array:
    steps = random.standard_normal((count, _LENGTH), np.float32)
    return _normalized(steps.cumsum(1, out=steps))


def demo(args: Args) -> None:
    count = inputs.whole("--series", args.series, 100 * _BATCHES, 10**9)
    random, scan = np.random.default_rng(0), _Scan(count)
    say(
        f"Streaming {count:,} random walks of {_LENGTH} points into a temporary index, "
        f"on {kernel_info()['kernels']} kernels."
    )
    with (
        tempfile.TemporaryDirectory(prefix="coconut-demo-") as folder,
        open_series(os.path.join(folder, "index"), _LENGTH, memory="256MB") as index,
    ):
        adding = _stream(index, scan, random, count)
        index.flush()
        stats, queries = index.stats(), _walks(random, _TIMED_QUERIES)
        # One after the other, since the scan's threads spin for a while when it ends.
        found, ours = zip(*(_timed(index.search, query, _K) for query in queries), strict=True)
    true, theirs = zip(*(_timed(scan.search, query) for query in queries), strict=True)
    for hits, ids in zip(found, true, strict=True):
        _check(hits.ids, ids)
    say(
        f"Added {count / adding:,.0f} a second, durably, and deleted {count - stats['series']:,}. "
        f"The index took {size(stats['disk_bytes'])}."
    )
    say(f"All {_BATCHES + _TIMED_QUERIES} answers, during the stream and after, match a full scan.")
    say()
    fast, slow = statistics.median(ours), statistics.median(theirs)
    say(
        f"The exact {_K} nearest of {stats['series']:,} series, median of {_TIMED_QUERIES} queries:"
    )
    times = [
        ["  coconut-lsm", f"{fast * 1e3:.2f} ms", f"{slow / fast:.1f} times the scan's speed"],
        ["  NumPy scan in memory", f"{slow * 1e3:.2f} ms", ""],
    ]
    say_table(times, left=(0, 2))


def _stream(index: Index, scan: _Scan, random: np.random.Generator, count: int) -> float:
    """Add a batch, delete some and search, over and over. Returns the seconds spent adding."""
    adding = 0.0
    with progress_bar("streaming", " series", count) as shown:
        for batch in range(1, _BATCHES + 1):
            series = _walks(random, count * batch // _BATCHES - scan.count)
            adding += _timed(index.add, series)[1]
            scan.add(series)
            doomed = random.integers(scan.count, size=int(len(series) * _DELETED_SHARE))
            index.delete(doomed)
            scan.delete(doomed)
            query = _walks(random, 1)[0]
            _check(index.search(query, _K).ids, scan.search(query))
            shown.update(len(series))
    return adding


def _timed(call: Callable[..., _T], *arguments: object) -> tuple[_T, float]:
    start = time.perf_counter()
    return call(*arguments), time.perf_counter() - start


def _check(found: Array, true: Array) -> None:
    if not np.array_equal(found, true):
        raise CoconutError(
            f"the index found {found.tolist()}, but the scan found {true.tolist()}. "
            "This is a fault in coconut-lsm: please report it."
        )
