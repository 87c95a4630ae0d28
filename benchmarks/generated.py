"""Workloads too large to keep a copy of, and their right answers by brute force.

Each block of rows is generated from its own seed, so any row can be generated again from its id.
"""

import os
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from . import sized, truth
from .workloads import BATCH, CACHE, LENGTH, K, normalized

BLOCK = sized(1000, 100)
_SCANNED_AT_ONCE = 4 * BLOCK
# A float32 correlation of LENGTH terms is wrong by less than 2e-5.
_SHORTLIST_MARGIN = 1e-3
_ROW_SEED, _QUERY_SEED = 3, 4
_CORES = len(os.sched_getaffinity(0))


@dataclass(frozen=True)
class Generated:
    """An endless sequence of rows, none of them flat. A row's id is its position."""

    name: str
    draw: Callable[[np.random.Generator, int], np.ndarray]

    def queries(self, count: int, seed: int) -> np.ndarray:
        """Return fresh series. With one seed, fewer queries are the first of more."""
        return self.draw(np.random.default_rng((_QUERY_SEED, seed)), count)

    def rows(self, start: int, stop: int) -> np.ndarray:
        numbers = range(start // BLOCK, -(-stop // BLOCK))
        blocks = [self.draw(np.random.default_rng((_ROW_SEED, one)), BLOCK) for one in numbers]
        return np.concatenate(blocks)[start % BLOCK :][: stop - start]

    def batches(self, count: int) -> Iterator[np.ndarray]:
        """Yield the first `count` rows. Nothing is generated while the caller has a batch."""
        starts = range(0, count, BATCH)
        with ThreadPoolExecutor(_CORES) as pool:
            for first in range(0, len(starts), _CORES):
                some = starts[first : first + _CORES]
                stops = [min(start + BATCH, count) for start in some]
                yield from list(pool.map(self.rows, some, stops))

    def nearest(self, queries: np.ndarray, count: int) -> np.ndarray:
        """Return each query's K least distances to the first `count` rows. They are cached."""
        path = CACHE / f"{self.name}-{count}-{BLOCK}.nearest-{zlib.crc32(queries.data):x}.npy"
        return truth.cached(path, lambda: self.scan(queries, 0, np.full(len(queries), count)))

    def scan(self, queries: np.ndarray, first: int, stops: np.ndarray) -> np.ndarray:
        """Return each query's K least distances to the rows from `first` up to its own stop."""
        asked = normalized(queries)
        starts = range(first, stops.max(), _SCANNED_AT_ONCE)

        def scan_share(thread: int) -> np.ndarray:
            best = np.full((len(asked), K), np.inf)
            for start in starts[thread::_CORES]:
                rows = self.rows(start, min(start + _SCANNED_AT_ONCE, stops.max()))
                _improve(best, asked, rows, stops - start)
            return best

        with threadpool_limits(1), ThreadPoolExecutor(_CORES) as pool:
            return np.sort(np.hstack(list(pool.map(scan_share, range(_CORES)))))[:, :K]

    def confirm(self, queries: np.ndarray, ids: np.ndarray, right: np.ndarray) -> None:
        """Raise unless `ids` answer the first queries as well as the distances in `right` do."""
        distinct = all(len(set(answer)) == right.shape[1] for answer in ids.tolist())
        rows = np.array([self.rows(one, one + 1)[0].copy() for one in ids.ravel().tolist()])
        gaps = normalized(rows).reshape(*ids.shape, LENGTH) - normalized(queries[: len(ids), None])
        if not distinct or truth.recall(np.linalg.norm(gaps, axis=2), right) < 1:
            raise AssertionError(f"an exact search of {self.name} disagrees with brute force")


def _improve(best: np.ndarray, asked: np.ndarray, rows: np.ndarray, counts: np.ndarray) -> None:
    """Merge into `best` each query's distances to as many of the rows as `counts` says.

    Correlations in float32 make a shortlist, which is then measured in float64.
    """
    centred = rows.astype(np.float32)
    centred -= (np.einsum("ij->i", centred) / LENGTH)[:, None]
    correlations = asked.astype(np.float32) @ centred.T
    correlations /= np.sqrt(LENGTH * np.einsum("ij,ij->i", centred, centred))
    floors = 1 - best[:, -1] ** 2 / (2 * LENGTH) - _SHORTLIST_MARGIN
    for query in np.flatnonzero((correlations.max(axis=1) > floors) & (counts > 0)):
        allowed = correlations[query, : counts[query]]
        floor = max(floors[query], np.sort(allowed)[-K:][0] - _SHORTLIST_MARGIN)
        shortlist = normalized(rows[np.flatnonzero(allowed > floor)])
        distances = np.linalg.norm(shortlist - asked[query], axis=1)
        best[query] = np.sort(np.concatenate([best[query], distances]))[:K]


def _int8_walks(rng: np.random.Generator, count: int) -> np.ndarray:
    walks = rng.integers(-4, 5, (count, LENGTH), np.int16)
    np.cumsum(walks, axis=1, dtype=np.int16, out=walks)
    return np.clip(walks, np.int16(-128), np.int16(127), out=walks).astype(np.int8)


def _white_noise(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.standard_normal((count, LENGTH), np.float32)


def _float_walks(rng: np.random.Generator, count: int) -> np.ndarray:
    steps = _white_noise(rng, count)
    return np.cumsum(steps, axis=1, out=steps)


LARGE = Generated("large", _int8_walks)
NOISE = Generated("noise", _white_noise)
WALKS = Generated("walks", _float_walks)
