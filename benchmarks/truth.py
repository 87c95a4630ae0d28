"""Right answers by float64 brute force, which share no code with the library, and recall."""

import functools
import os
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .workloads import LENGTH, K, Workload, normalized, pieces

_PIECE = 512


def recall(found: np.ndarray, right: np.ndarray) -> float:
    """The share of hits that are as near as the last right one, so that any of a tie will do."""
    farthest = right[: len(found), -1:]
    hits = np.count_nonzero(found <= farthest + np.maximum(1e-4, 1e-5 * farthest))
    return hits / right[: len(found)].size


def distances(workload: Workload, ids: np.ndarray) -> np.ndarray:
    """The true distances of answers to the first queries. A repeated or unknown id is at inf."""
    rows, ids = workload.rows, np.sort(ids.astype(np.int64), axis=1)
    asked = normalized(workload.queries[: len(ids)])
    valid = (ids >= 0) & (ids < len(rows)) & (np.diff(ids, axis=1, prepend=-1) != 0)
    gaps = normalized(rows[np.where(valid, ids, 0)]) - asked[:, None]
    return np.where(valid, np.linalg.norm(gaps, axis=2), np.inf)


def recall_of(workload: Workload, ids: np.ndarray) -> float:
    return recall(distances(workload, ids), nearest(workload))


def nearest(workload: Workload, first: int = 0, stops: np.ndarray | None = None) -> np.ndarray:
    """Each query's K least distances to the rows from `first` up to that query's stop."""
    queries = normalized(workload.queries)
    ends = np.full(len(queries), len(workload.rows)) if stops is None else stops

    def scan() -> np.ndarray:
        best = np.full((len(queries), K), np.inf)
        for number, piece in enumerate(pieces(workload.rows[first : ends.max()], _PIECE)):
            rows = normalized(piece)
            squares = -2 * queries @ rows.T
            squares += np.einsum("ij,ij->i", rows, rows)
            squares[first + number * _PIECE + np.arange(len(rows)) >= ends[:, None]] = np.inf
            better = squares.min(axis=1) < best[:, -1]
            best[better] = np.sort(np.hstack([best[better], squares[better]]))[:, :K]
        return np.sqrt(np.maximum(0, best + (queries**2).sum(axis=1, keepdims=True)))

    return _cached(workload, f"nearest-{first}-{zlib.crc32(ends.tobytes()):x}", scan)


def nearest_warped(workload: Workload, queries: int, radius: int) -> np.ndarray:
    """The least DTW distance of each of the first queries, as a column."""

    def scan() -> np.ndarray:
        least, asked = _compiled(), normalized(workload.queries[:queries])
        around = sliding_window_view(
            np.pad(asked, [(0, 0), (radius, radius)], "edge"), 2 * radius + 1, axis=1
        )
        low, high, best = around.min(axis=2), around.max(axis=2), [np.inf] * queries
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            for piece in pieces(workload.rows):
                rows = [normalized(piece)] * queries
                best = list(pool.map(least, rows, asked, low, high, [radius] * queries, best))
        return np.sqrt(best)[:, None]

    return _cached(workload, f"warped-{queries}-{radius}", scan)


def warped_distances(workload: Workload, ids: np.ndarray, radius: int) -> np.ndarray:
    """The true DTW distance of the one answer to each of the first queries."""
    free, rows = np.full(LENGTH, np.inf), normalized(workload.rows[ids.astype(np.int64)])
    pairs = zip(rows, normalized(workload.queries), strict=False)
    return np.sqrt([[_least_warped([row], q, -free, free, radius, np.inf)] for row, q in pairs])


@functools.cache
def _compiled() -> Callable[..., float]:
    import numba

    return numba.njit(nogil=True)(_least_warped)


def _least_warped(rows, query, low, high, radius, best):  # squared; it runs under Numba too
    """Every row is tried, and given up only once LB_Keogh or its partial cost exceeds `best`."""
    length = len(query)
    above, line = np.empty(length + 2), np.empty(length + 2)
    for row in rows:
        bound = 0.0
        for i in range(length):
            bound += (row[i] - min(max(row[i], low[i]), high[i])) ** 2
            if bound > best:
                break
        if bound > best:
            continue
        above[:], above[0] = np.inf, 0.0
        for i in range(length):
            start, stop, least = max(0, i - radius), min(length, i + radius + 1), np.inf
            line[start] = line[stop + 1] = np.inf
            for j in range(start, stop):
                line[j + 1] = (row[i] - query[j]) ** 2 + min(above[j], above[j + 1], line[j])
                least = min(least, line[j + 1])
            above, line = line, above
            if least > best:
                break
        else:
            best = min(best, above[length])
    return best


class Windows:
    """Every window of one length in a recording that has no gaps.

    Sums are taken in overlapping blocks, each about its own mean, so that rounding stays local.
    """

    def __init__(self, samples: np.ndarray, length: int) -> None:
        self._rows = sliding_window_view(samples, length)
        self._size = 1 << (4 * length - 1).bit_length()
        self._step = self._size - length + 1
        padded = np.pad(samples.astype(np.float64), (0, self._size), "edge")
        blocks = sliding_window_view(padded, self._size)[:: self._step]
        levels = blocks.mean(axis=1, keepdims=True)
        centred = blocks - levels
        self._spectra = np.fft.rfft(centred)
        sums, squares = (np.pad(centred**power, [(0, 0), (1, 0)]).cumsum(1) for power in (1, 2))
        means = (sums[:, length:] - sums[:, :-length]) / length
        variances = (squares[:, length:] - squares[:, :-length]) / length - means**2
        self._quiet = np.flatnonzero(self._joined(variances <= 1e-9 * squares[:, -1:]))
        self.means = self._joined(means + levels)
        self.deviations = np.sqrt(np.maximum(0, self._joined(variances)))
        for some in pieces(self._quiet, _PIECE):
            rows = self._rows[some].astype(np.float64)
            self.deviations[some] = (rows - rows[:, :1]).std(axis=1)

    def _joined(self, blocks: np.ndarray) -> np.ndarray:
        return blocks[:, : self._step].ravel()[: len(self._rows)]

    def distances(self, query: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        return np.linalg.norm(normalized(self._rows[offsets]) - normalized(query), axis=1)

    def profile(self, query: np.ndarray) -> np.ndarray:
        """The distance to every window. Those far quieter than their block are measured singly."""
        spectrum = np.fft.rfft(normalized(query), self._size).conj()
        dots = self._joined(np.fft.irfft(self._spectra * spectrum))
        with np.errstate(divide="ignore", invalid="ignore"):
            found = np.sqrt(np.maximum(0, 2 * (len(query) - dots / self.deviations)))
        for some in pieces(self._quiet, _PIECE):
            found[some] = self.distances(query, some)
        return found


def matches(profile: np.ndarray, exclusion: int, k: int, most: float = np.inf) -> np.ndarray:
    """The k best offsets with at most `most`, each more than `exclusion` from all better ones."""
    left, offsets = profile.copy(), []
    while len(offsets) < k and left[at := int(left.argmin())] <= most:
        offsets.append(at)
        left[max(0, at - exclusion) : at + exclusion + 1] = np.inf
    return np.array(offsets)


def _cached(workload: Workload, name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    return cached(workload.path.with_suffix(f".{name}.npy"), compute)


def cached(path: Path, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """Return the array saved at `path`, computing and saving it first if there is none."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.npy")
        np.save(partial, compute())
        partial.replace(path)
    return np.load(path)
