"""Searches that an index cannot help, against a float64 NumPy product and sort."""

import time
from dataclasses import dataclass

import numpy as np
import pytest

from . import sized
from .ours import Ours
from .race import OURS
from .workloads import K, normalized, pieces

NUMPY = "NumPy product and sort"
ROUNDS = sized(5, 1)


@dataclass(frozen=True)
class Case:
    title: str
    shape: tuple[int, ...]  # rows, optionally channels, and length
    queries: int = 1
    k: int = K
    radius: float | None = None  # in place of k
    walks: bool = False  # or else white noise

    def series(self, count, seed):
        values = np.random.default_rng(seed).standard_normal((count, *self.shape[1:]), np.float32)
        return np.cumsum(values, axis=-1, out=values) if self.walks else values


MANY = sized(300_000, 300)
FEW = sized(1000, 20)
CASES = {
    "large_k": Case("k of a third of the rows", (MANY, 256), k=MANY // 3, walks=True),
    "large_k_short": Case("k of a third of the rows", (MANY, 32), k=MANY // 3, walks=True),
    "radius": Case("a radius that holds every row", (MANY, 256), radius=1e6, walks=True),
    "radius_short": Case("a radius that holds every row", (MANY, 32), radius=1e6, walks=True),
    "long_rows": Case("100 queries on noise", (FEW, sized(65_536, 512)), queries=100),
    "channels": Case("100 queries on noise", (FEW, sized(256, 4), 256), queries=100),
    "channels_one_query": Case("one query on noise", (20 * FEW, sized(64, 4), 64)),
}


class OurSide(Ours):
    def fill(self, case):
        channels = case.shape[1] if len(case.shape) == 3 else 1
        self.index = self.library.open(self.path, case.shape[-1], channels=channels, sync=False)
        self.index.add(case.series(case.shape[0], seed=1))
        self.index.flush()
        self.settle()

    def turn(self, case):
        """Return the seconds, and the ids and distances of the answers."""
        queries = case.series(case.queries, seed=2)
        begun = time.perf_counter()
        if case.radius is None:
            hits = self.index.search(queries, case.k)
        else:
            (hits,) = self.index.search_within(queries, case.radius)
        return time.perf_counter() - begun, np.atleast_2d(hits.ids), np.atleast_2d(hits.distances)


class NumPySide:
    """The rows and the queries are normalised beforehand, off the clock."""

    def __init__(self, _path, case):
        self.case = case
        rows = case.series(case.shape[0], seed=1)
        self.rows = np.empty((len(rows), rows[0].size))
        for piece, target in zip(pieces(rows, 100), pieces(self.rows, 100), strict=True):
            target[:] = normalized(piece).reshape(target.shape)
        self.queries = normalized(case.series(case.queries, seed=2)).reshape(case.queries, -1)

    def distances(self):
        """No row is flat, so the squared norm of each is its number of values."""
        return np.sqrt(np.maximum(0, 2 * (self.rows.shape[1] - self.queries @ self.rows.T)))

    def search(self):
        distances = self.distances()
        count = self.case.k
        if self.case.radius is not None:
            count = np.count_nonzero(distances <= self.case.radius)
        ids = np.argsort(distances)[:, :count]
        return ids, np.take_along_axis(distances, ids, axis=1)

    def turn(self):
        begun = time.perf_counter()
        self.search()
        return time.perf_counter() - begun

    def confirm(self, ids, distances):
        assert np.all(np.diff(np.sort(ids)) > 0), "an id is repeated"
        for right in (self.search()[1], np.take_along_axis(self.distances(), ids, axis=1)):
            np.testing.assert_allclose(distances, right, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("name", sized(list(CASES), ["large_k", "radius", "channels"]))
def test_against_numpy(sheet, start, name):
    case = CASES[name]
    us = start(OurSide)
    us.call(OurSide.fill, case)
    peer = start(NumPySide, case=case)
    _, ids, distances = us.call(OurSide.turn, case).result
    peer.call(NumPySide.confirm, ids, distances)
    seconds = {OURS: [], NUMPY: []}
    for _ in range(ROUNDS):
        seconds[OURS].append(us.call(OurSide.turn, case).result[0])
        seconds[NUMPY].append(peer.call(NumPySide.turn).result)
    group = f"{case.title}, {' by '.join(f'{size:,}' for size in case.shape)}"
    ours, theirs = (sheet.seconds(group, title, rounds) for title, rounds in seconds.items())
    sheet.figure(f"{group}, against NumPy", ours / theirs, "times as long", "at most 3")
