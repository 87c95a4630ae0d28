"""A shard's share of its worker's memory and threads.

Dask judges a worker by its resident set, which includes every mapped page that a search or a merge
has touched. Dask pauses the worker at 80% of its memory limit, and kills it at 95%. Mapped pages
belong to the page cache, so this module drops them from the resident set before that happens. The
heap still counts in full. Under a small limit, files are also written in small chunks, so that a
search cannot map pages faster than they are dropped.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from .. import inputs
from ..internal import files

MAX_DEFAULT_MEMORY = 1 << 30  # A shard's default `memory` is at most that of a local index.

# These are shares of the worker's memory limit.
_HEAP_SHARE = 0.25  # The default `memory` of all the worker's shards together.
_RESIDENT_SHARE = 0.5  # Pages are dropped above this. From 60%, Dask spills other work to disk.
_MIN_GAIN_SHARE = 0.03  # A drop that frees less, because the heap is large, only costs page faults.
_URGENT_SHARE = 0.7  # Above this any gain is worth a drop, because Dask pauses the worker at 80%.

# Between two checks of the resident set, one query is searched per this many bytes of the limit.
_LIMIT_BYTES_PER_QUERY = 256 << 20
# The resident set grows this fast, in bytes per second, if every row maps a cached huge page.
_FASTEST_GROWTH = 300e9
_MIN_FAULTS_TO_FILL = 4096  # It should take at least this many page faults to map the whole limit.
_FAULT_AROUND_BYTES = 64 << 10  # Linux maps this much per fault, however small the folios are.
_SHORTEST_SLEEP_SECONDS = 0.001
_LONGEST_SLEEP_SECONDS = 0.05
_RECENT_SECONDS = 1.0  # A drop, or growth of the resident set, counts as recent for this long.


def worker_limits() -> tuple[int, int]:
    """Return the current worker's number of threads, and its memory limit in bytes or else 0."""
    from distributed import get_worker

    worker = get_worker()
    return worker.state.nthreads, worker.memory_manager.memory_limit or 0


def default_options(threads: int, limit: int, shards: int) -> dict[str, Any]:
    """Divide a worker's threads and memory among its shards, which may all be busy at once."""
    memory = MAX_DEFAULT_MEMORY
    if limit:
        memory = min(memory, int(_HEAP_SHARE * limit / shards))
    return {
        "memory": f"{max(1, memory)}B",
        "threads": max(1, min(threads, inputs.thread_count(None)) // shards),
    }


class PageDropper:
    """Keeps a worker's resident set below its limit, by dropping the pages of mapped files.

    It has its own thread, because one search may touch more than the limit, and because merges run
    between tasks. `is_busy` tells whether a job is running.
    """

    def __init__(self, limit: int, is_busy: Callable[[], bool]) -> None:
        import psutil

        self._limit = limit
        self._is_busy = is_busy
        self._stopped = False
        self._process = psutil.Process()
        self._woken = threading.Event()
        self._lowest_resident = 0  # The smallest resident set since the last drop, in bytes.
        self._latest_resident = 0
        self._grew_at = self._dropped_at = time.monotonic()
        threading.Thread(target=self._run, name="coconut-pages", daemon=True).start()
        files.after_each_region = self._drop_if_needed
        bytes_per_fault = _round_down_to_power_of_two(limit // _MIN_FAULTS_TO_FILL)
        files.max_write_bytes = max(_FAULT_AROUND_BYTES, bytes_per_fault)

    def wake(self) -> None:
        """Make the thread check at once, because a job is about to start."""
        self._woken.set()

    def steps(self, queries: int) -> Iterator[slice]:
        """Yield slices of a batch of queries, and check the resident set after each.

        The batch is cut only if the mapped files would not fit. The searching thread must then
        check for itself, because on busy cores this object's thread may fall 100 ms behind.
        """
        step = max(1, self._limit // _LIMIT_BYTES_PER_QUERY)
        if queries <= step or files.mapped_bytes() <= _RESIDENT_SHARE * self._limit:
            yield slice(None)
            return
        for start in range(0, queries, step):
            yield slice(start, start + step)
            self._drop_if_needed()

    def stop(self) -> None:
        self._stopped = True
        files.after_each_region = None
        files.max_write_bytes = sys.maxsize

    def _run(self) -> None:
        while not self._stopped:
            headroom = self._drop_if_needed()
            seconds = _LONGEST_SLEEP_SECONDS
            if self._is_busy() or time.monotonic() < self._grew_at + _RECENT_SECONDS:
                seconds = min(seconds, max(_SHORTEST_SLEEP_SECONDS, headroom / _FASTEST_GROWTH))
            self._woken.wait(seconds)
            self._woken.clear()

    def _drop_if_needed(self) -> float:
        """Drop the pages if the resident set is over its threshold. Return how far under it was.

        Any thread may call this. A race costs at most one extra drop, or delays a drop by one call.
        """
        resident = int(self._process.memory_info().rss)
        now = time.monotonic()
        if resident > self._latest_resident:
            self._grew_at = now
        self._lowest_resident = min(self._lowest_resident, resident)
        self._latest_resident = resident

        threshold = _RESIDENT_SHARE * self._limit
        # The lowest size includes what a search mapped during the drop, so it is not trusted long.
        if now < self._dropped_at + _RECENT_SECONDS:
            worthwhile = self._lowest_resident + _MIN_GAIN_SHARE * self._limit
            threshold = min(max(threshold, worthwhile), _URGENT_SHARE * self._limit)
        if resident > threshold:
            files.drop_resident_pages()
            self._lowest_resident = self._process.memory_info().rss
            self._dropped_at = now
        return threshold - resident


def _round_down_to_power_of_two(number: int) -> int:
    return (1 << number.bit_length()) >> 1
