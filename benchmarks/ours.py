"""Our side of each benchmark. The library is imported late, so `compare` can choose its build."""

import shutil
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from . import sized
from .process import io_bytes, wait_until_quiet
from .workloads import BATCH, LENGTH, Workload, pieces, resident


class Contender:
    """What ours and the peers have in common. `search` takes 2-D queries and returns 2-D ids."""

    def search(self, queries: np.ndarray, k: int, **options: Any) -> np.ndarray:
        raise NotImplementedError

    def prepared(self, queries: np.ndarray) -> np.ndarray:
        return queries

    def answer(
        self, queries: np.ndarray, k: int, together: bool = False, **options: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The seconds and the ids for each query: asked one at a time, or all in one call."""
        seconds, ids = [], []
        for some in pieces(self.prepared(queries), len(queries) if together else 1):
            start = time.perf_counter()
            ids.append(self.search(some, k, **options))
            seconds += [(time.perf_counter() - start) / len(some)] * len(some)
        return np.array(seconds), np.concatenate(ids)


class Ours(Contender):
    def __init__(self, path: Path, **options: Any) -> None:
        import coconut_lsm

        self.library, self.path, self.options = coconut_lsm, path, options
        self.index: Any = None
        self._written_before = io_bytes("wchar")

    def open(self) -> None:
        self.index = self.library.open(self.path, length=LENGTH, **self.options)

    def close(self) -> None:
        if self.index is not None:
            self.index.close()
        self.index = None

    def discard(self) -> None:
        self.close()
        shutil.rmtree(self.path)

    def source(self, workload: Workload, rows: int | None = None) -> np.ndarray:
        return resident(workload.rows[:rows])

    def add(self, rows: np.ndarray) -> None:
        self.index.add(rows)

    def put(self, rows: np.ndarray, ids: np.ndarray) -> None:
        self.index.add(rows, ids)

    def delete(self, ids: np.ndarray) -> None:
        self.index.delete(ids)

    def search(self, queries: np.ndarray, k: int, **options: Any) -> np.ndarray:
        return self.index.search(queries, k, **options).ids

    def stream(self, workload: Workload, rows: int | None = None) -> float:
        """Open, and add in batches. Returns the seconds until the last batch was durable."""
        source = self.source(workload, rows)
        start = time.perf_counter()
        self.open()
        for batch in pieces(source, BATCH):
            self.add(batch)
        seconds = time.perf_counter() - start
        self.settle()
        return seconds

    def settle(self) -> None:
        """Let the merges that are under way end, without asking for a flush."""
        before = None
        while before != (before := self.stats()):
            wait_until_quiet(sized(0.3, 0.01), 60)

    def load(self, source: Any) -> int:
        self.open()
        rows = self.index.load(source)
        self.close()
        return rows

    def counts(self, queries: Iterable[np.ndarray], k: int) -> dict[str, float]:
        """The mean of `Hits.stats` over queries asked one at a time."""
        stats = [self.index.search(query, k).stats for query in queries]
        return {name: float(np.mean([one[name] for one in stats])) for name in stats[0]}

    def stats(self) -> dict[str, Any]:
        return self.index.stats()

    def written(self) -> int:
        return io_bytes("wchar") - self._written_before


class OurTree(Ours):
    def build(self, source: Path) -> None:
        self.index = self.library.CoconutTree.build(source, self.path, **self.options)


class OurRecordings(Ours):
    def open(self, length: int | str = LENGTH) -> None:
        self.index = self.library.open_recordings(self.path, length=length, **self.options)

    def add(self, rows: np.ndarray) -> None:
        for chunk in pieces(rows, BATCH):
            self.index.append("recording", chunk)

    def search(self, queries: np.ndarray, k: int, **options: Any) -> np.ndarray:
        return self.index.search(queries, k, **options).offsets


def folder_bytes(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.iterdir())
