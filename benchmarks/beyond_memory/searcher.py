"""What runs inside the measured process. It uses only the library's public interface."""

import itertools
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import sized
from ..builds import import_build
from ..generated import Generated
from ..ours import Ours
from ..process import io_bytes
from ..workloads import K

WRITE_RATE = 50_000  # rows per second
WRITE_BATCH = sized(5000, 500)
# The writer waits for a merge for at most this many times the duration that was asked for.
_MOST_OVERTIME = sized(3, 1)
_QUERIES_PER_SEED = 100
_FIRST_IDLE_SEED = 10**6
_FIRST_INGEST_SEED = 2 * 10**6


@dataclass(frozen=True)
class Answers:
    """For each query: its seconds, the bytes that the process read from disk, and its ids."""

    seconds: np.ndarray
    read_bytes: np.ndarray
    ids: np.ndarray


@dataclass(frozen=True)
class Ingest:
    """What happened while a writer ran beside the queries."""

    query_seconds: list[float]
    checked_ids: np.ndarray
    checked_stops: np.ndarray  # the rows that were stored when each checked query began
    rows_per_second: float
    seconds: float
    stats: dict[str, Any]


class Searcher(Ours):
    def __init__(self, path: Path, package: Path | None, **options: Any) -> None:
        """Use the build in `package`, or the installed library if that is None."""
        if package:
            import_build(package)
        super().__init__(path, **options)

    def fill(self, source: Generated, rows: int) -> float:
        """Stream the rows in and close. Return the seconds, without those for generating rows."""
        self.open()
        seconds = 0.0
        for batch in source.batches(rows):
            begun = time.perf_counter()
            self.add(batch)
            seconds += time.perf_counter() - begun
        begun = time.perf_counter()
        self.close()
        return seconds + time.perf_counter() - begun

    def open_and_ask(self, query: np.ndarray) -> tuple[float, int]:
        """Return the seconds and the bytes read from disk, for opening and one query together."""
        before = io_bytes("read_bytes")
        begun = time.perf_counter()
        self.open()
        self.search(query, K)
        return time.perf_counter() - begun, io_bytes("read_bytes") - before

    def ask(self, queries: np.ndarray, together: bool = False) -> Answers:
        """Ask one query at a time, or all in one call whose cost they then share equally."""
        calls = [queries] if together else queries[:, None]
        seconds, read_bytes, ids = [], [], []
        for some in calls:
            before = io_bytes("read_bytes")
            times, found = self.answer(some, K, together=True)
            read_bytes += [(io_bytes("read_bytes") - before) / len(some)] * len(some)
            seconds.extend(times)
            ids.extend(found)
        return Answers(np.array(seconds), np.array(read_bytes), np.array(ids))

    def ask_while_idle(self, source: Generated, seconds: float) -> np.ndarray:
        """Ask fresh queries for twice `seconds`, and return the times of the second half.

        The first half fills the page cache, as the many queries of an ingest would.
        """
        queries = _endless_queries(source, _FIRST_IDLE_SEED)
        for _ in range(2):
            times: list[float] = []
            while sum(times) < seconds:
                times.extend(self.answer(next(queries)[None], K)[0])
        return np.array(times)

    def ask_during_ingest(self, source: Generated, checked: np.ndarray, seconds: float) -> Ingest:
        """Ask fresh queries back to back while a thread writes.

        The queries in `checked` are spread evenly among them, and their answers are returned.
        """
        rows_before = len(self.index)
        unchecked = _endless_queries(source, _FIRST_INGEST_SEED)
        times, ids, stops = [], [], []
        begun = time.perf_counter()
        with ThreadPoolExecutor(1) as pool:
            writer = pool.submit(self._write, source, seconds)
            while not writer.done() or len(ids) < len(checked):
                share_elapsed = (time.perf_counter() - begun) / seconds
                check_is_due = len(ids) < len(checked) * min(1, share_elapsed)
                if check_is_due:
                    stops.append(len(self.index))
                query = checked[len(ids)] if check_is_due else next(unchecked)
                took, found = self.answer(query[None], K)
                times.append(took[0])
                if check_is_due:
                    ids.append(found[0])
            written_for = writer.result()
        rate = (len(self.index) - rows_before) / written_for
        return Ingest(times, np.array(ids), np.array(stops), rate, written_for, self.stats())

    def _write(self, source: Generated, seconds: float) -> float:
        """Add rows at `WRITE_RATE` for `seconds`, and then until a merge has finished."""
        first = stored = len(self.index)
        merges_before = self.stats()["merges"]
        begun = time.perf_counter()
        while (elapsed := time.perf_counter() - begun) < _MOST_OVERTIME * seconds:
            if elapsed >= seconds and self.stats()["merges"] > merges_before:
                break
            self.add(source.rows(stored, stored + WRITE_BATCH))
            stored += WRITE_BATCH
            next_due = begun + (stored - first) / WRITE_RATE
            time.sleep(max(0, next_due - time.perf_counter()))
        return elapsed


def _endless_queries(source: Generated, first_seed: int) -> Iterator[np.ndarray]:
    for seed in itertools.count(first_seed):
        yield from source.queries(_QUERIES_PER_SEED, seed)
