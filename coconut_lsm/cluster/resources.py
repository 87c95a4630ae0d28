"""A shard's share of its worker's memory and threads.

Dask judges a worker by its resident set, which counts every mapped page that a search or a merge
has touched. It pauses the worker at 80% of its limit, and the nanny kills it at 95%. Those pages
belong to the page cache, so they are dropped from the resident set before it gets that far. The
heap still counts in full. Under a small limit, files are also written in small pieces, so that a
search cannot map them faster than they are dropped.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from .. import inputs
from ..internal import files

MOST_MEMORY = 1 << 30  # a shard's default, as for one Index
_HEAP_SHARE = 0.25  # of the worker's limit, for the default `memory` of all its shards together
_RESIDENT_SHARE = 0.5  # below Dask's 60%, down to which it would spill other work to disk
_LEAST_GAIN = 0.03  # of the limit: if the heap is what fills it, dropping pages only costs faults
_URGENT_SHARE = 0.7  # from here any gain is worth it, since Dask pauses the worker at 80%
_LIMIT_A_QUERY = 256 << 20  # bytes of the limit for each query that is searched between two looks
_FASTEST_GROWTH = 300e9  # bytes a second, as when each row that is read maps a cached huge page
_FAULTS_TO_FILL = 4096  # the fewest page faults that should be able to map a whole limit
_FAULT_AROUND = 64 << 10  # bytes that Linux maps at a fault, however small the folios are
_SHORTEST_SLEEP, _LONGEST_SLEEP = 0.001, 0.05  # seconds
_LINGER = 1.0  # seconds for which growth of the resident set, or a drop, is remembered


def worker_limits() -> tuple[int, int]:
    """This task's worker's threads, and its bytes of memory or 0."""
    from distributed import get_worker

    worker = get_worker()
    return worker.state.nthreads, worker.memory_manager.memory_limit or 0


def shares(threads: int, limit: int, shards: int) -> dict[str, Any]:
    """The default options of each of a worker's shards, all of which may be busy at once."""
    memory = min(MOST_MEMORY, int(_HEAP_SHARE * limit / shards)) if limit else MOST_MEMORY
    return {
        "memory": f"{max(1, memory)}B",
        "threads": max(1, min(threads, inputs.thread_count(None)) // shards),
    }


class PageDropper:
    """A thread, since one search may touch more than the limit, and merges run between tasks."""

    def __init__(self, limit: int, busy: Callable[[], bool]) -> None:
        import psutil

        self._limit, self._busy, self._stopped = limit, busy, False
        self._process, self._woken = psutil.Process(), threading.Event()
        self._lowest = self._latest = 0  # resident bytes: since the last drop; at the last look
        self._grew_at = self._dropped_at = time.monotonic()
        threading.Thread(target=self._run, name="coconut-pages", daemon=True).start()
        files.after_each_region = self._look
        files.max_write_bytes = max(
            _FAULT_AROUND, 1 << (limit // _FAULTS_TO_FILL).bit_length() >> 1
        )

    def wake(self) -> None:
        """A job is about to start."""
        self._woken.set()

    def steps(self, queries: int) -> Iterator[slice]:
        """Cut a batch where the maps do not fit, and look after each part.

        On busy cores this object's thread may fall 100 ms behind. One that looks for itself cannot.
        """
        step = max(1, self._limit // _LIMIT_A_QUERY)
        if queries <= step or files.mapped_bytes() <= _RESIDENT_SHARE * self._limit:
            yield slice(None)
            return
        for start in range(0, queries, step):
            yield slice(start, start + step)
            self._look()

    def stop(self) -> None:
        self._stopped, files.after_each_region, files.max_write_bytes = True, None, sys.maxsize

    def _run(self) -> None:
        while not self._stopped:
            room = self._look()
            active = self._busy() or time.monotonic() < self._grew_at + _LINGER
            sleep = max(_SHORTEST_SLEEP, room / _FASTEST_GROWTH) if active else _LONGEST_SLEEP
            self._woken.wait(min(sleep, _LONGEST_SLEEP))
            self._woken.clear()

    def _look(self) -> float:
        """Drop the pages if it is time, and return the bytes that were left until then.

        Any thread may call it: a race costs at most one drop too many, or one look's delay.
        """
        resident, now = int(self._process.memory_info().rss), time.monotonic()
        if resident > self._latest:
            self._grew_at = now
        self._lowest, self._latest = min(self._lowest, resident), resident
        most = _RESIDENT_SHARE * self._limit
        # `_lowest` includes what a search mapped during the drop, so it is not trusted for long.
        if now < self._dropped_at + _LINGER:
            worthwhile = self._lowest + _LEAST_GAIN * self._limit
            most = min(max(most, worthwhile), _URGENT_SHARE * self._limit)
        if resident > most:
            files.drop_resident_pages()
            self._lowest, self._dropped_at = self._process.memory_info().rss, now
        return most - resident
