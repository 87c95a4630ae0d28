"""The NumPy twin of the search kernel: the same cascade and answers, one query at a time."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from . import twin_math
from .layout import BLOCK, FOUND, HIGHEST, LOWEST, Array, from_blocks
from .twin_part import Part

# A run, a bit for each row to leave out, the first and last time, and the first sequence number.
Target = tuple[Part, Array | None, int, int, int]


class Query:
    """One query and its best-so-far. `run` is the target that was read last."""

    def __init__(
        self, basis: Array, normalize: bool, series: Array, band: int, k: int, radius: float
    ) -> None:
        self.basis, self.normalize, self.band, self.k = basis, normalize, band, k
        self.step = np.sqrt(basis.shape[1] / len(basis)) / 32
        normalized, moments = twin_math.normalize(series[None])
        self.normalized, self.flat = normalized[0], moments[0, 1] == 0
        self.values = self.normalized if normalize else series
        self.low, self.high = twin_math.envelope(self.values, band)
        ends = basis * self.low, basis * self.high
        self.box = np.minimum(*ends).sum(1), np.maximum(*ends).sum(1)
        self.radius, self.hits, self.run = radius, np.empty(0, FOUND), 0
        self.rounding = 1e-11 * np.abs(self.values).max() * basis.shape[1] + 1e-150
        self.counts: Counter[str] = Counter()

    def limit(self) -> float:
        worst = self.hits["distance"][-1] if len(self.hits) == self.k else self.radius
        return float(worst * (1 + 1e-9) + self.rounding)

    def exact(self, targets: Sequence[Target], key: int) -> None:
        seeds = []
        for self.run, target in enumerate(targets):
            begin, end = next(leaves_outward(target[0], key))
            seeds.append(np.arange(begin // BLOCK, -(-end // BLOCK)))
            self.visit(target, rows_of(seeds[-1]))
        for self.run, target in enumerate(targets):
            part, seed = target[0], seeds[self.run]
            bounds = self.envelope_bounds(part)
            bounds[seed] = -1
            order = np.argsort(bounds, kind="stable")[len(seed) :]
            done, size = 0, 4
            while done < len(order) and bounds[order[done]] <= self.limit():
                blocks = order[done : done + size]
                blocks = blocks[bounds[blocks] <= self.limit()]
                self.visit(target, rows_of(blocks))
                done, size = done + len(blocks), min(2 * size, 1 + 2**15 // part.length)
            starts = part.take("leaf_starts", np.arange(len(part.columns["leaf_starts"])))
            read = np.sort(np.concatenate([seed, order[:done]])) * BLOCK
            inside = np.searchsorted(read, starts[1:]) > np.searchsorted(
                read + BLOCK - 1, starts[:-1]
            )
            self.counts["leaves_visited"] += int(inside.sum())

    def approximate(self, targets: Sequence[Target], key: int, leaves: int) -> None:
        walks = [leaves_outward(target[0], key) for target in targets]
        for rank in range(max((len(t[0].columns["fences"]) for t in targets), default=0)):
            if rank >= leaves and len(self.hits) == self.k:
                break
            for self.run, target in enumerate(targets):
                if leaf := next(walks[self.run], None):
                    self.visit(target, np.arange(*leaf))
                    self.counts["leaves_visited"] += 1

    def envelope_bounds(self, part: Part) -> Array:
        blocks = len(part.columns["codes"])
        if not self.normalize:
            return np.zeros(blocks)
        groups = part.take("envelopes", np.arange(len(part.columns["envelopes"])))
        low, high = (from_blocks(groups[:, side])[:blocks] for side in (0, 1))
        return self.code_bounds(low, high, np.zeros((1, 1)), np.ones((1, 1)))

    def code_bounds(self, low: Array, high: Array, mean: Array, deviation: Array) -> Array:
        level, cell = mean * self.basis.sum(1), deviation * self.step
        bottom = np.where(low == 0, -np.inf, level + cell * (low - 128.001))
        top = np.where(high == 255, np.inf, level + cell * (high - 126.999))
        return twin_math.box_gap(bottom, top, *self.box)

    def visit(self, target: Target, rows: Array) -> None:
        step = 2**21 // target[0].length  # a large leaf is not widened to float64 all at once
        for start in range(0, len(rows), step):
            self.sift(target, rows[start : start + step])

    def sift(self, target: Target, rows: Array) -> None:
        part, excluded, since, until, oldest = target
        rows = rows[rows < part.rows]
        if excluded is not None:
            rows = rows[excluded[rows >> 3] >> (rows & 7) & 1 == 0]
        self.counts["passed_envelope"] += len(rows)
        for name, low, high in (("times", since, until), ("sequences", oldest, HIGHEST)):
            if (low, high) != (LOWEST, HIGHEST):
                values = part.take(name, rows)
                rows = rows[(low <= values) & (values <= high)]
        part.take("codes", np.unique(rows // BLOCK))
        codes = part.columns["codes"][rows // BLOCK, :, rows % BLOCK]
        rows = rows[self.code_bounds(codes, codes, *self.moments(part, rows)) <= self.limit()]
        self.counts["passed_summary"] += len(rows)
        if "coarse" in part.columns:
            halves = part.take("coarse", rows), part.take("fine", rows)
            rounded, error = twin_math.unsketch(*halves, part.length)
            mean, deviation = self.moments(part, rows)
            rounded = mean + deviation * rounded
            bounds = twin_math.box_gap(rounded, rounded, self.low, self.high)
            rows = rows[bounds - deviation[:, 0] * error <= self.limit()]
        self.counts.update(passed_sketch=len(rows), series_read=len(rows))
        if len(rows):
            self.offer(part, rows, self.distances(part.series(rows)))

    def moments(self, part: Part, rows: Array) -> tuple[Array, Array]:
        both = np.array([[0.0, 1.0]]) if self.normalize else part.take("moments", rows)
        return both[:, :1], both[:, 1:]

    def distances(self, series: Array) -> Array:
        if self.normalize:
            series, moments = twin_math.normalize(series)
        if self.band:
            squares = np.full(len(series), np.inf)
            near = twin_math.box_gap(series, series, self.low, self.high) <= self.limit()
            if near.any():
                squares[near] = twin_math.warp(series[near], self.values, self.band)
        else:
            squares = twin_math.striped_sum(np.square(series - self.values))
        if self.normalize:
            flat = moments[:, 1] == 0
            squares = np.where(flat | self.flat, (flat != self.flat) * series.shape[1], squares)
        return np.asarray(np.sqrt(squares))

    def offer(self, part: Part, rows: Array, distances: Array) -> None:
        near = distances <= min(self.radius, self.limit())
        new = np.zeros(near.sum(), FOUND)
        new["distance"], new["run"], new["row"] = distances[near], self.run, rows[near]
        new["id"] = part.take("ids", rows[near])
        if "times" in part.columns:
            new["time"] = part.take("times", rows[near])
        hits = np.concatenate([self.hits, new])
        self.hits = hits[np.lexsort((hits["id"], hits["distance"]))[: self.k]]


def rows_of(blocks: Array) -> Array:
    return np.asarray((blocks[:, None] * BLOCK + np.arange(BLOCK)).ravel())


def leaves_outward(part: Part, key: int) -> Iterator[tuple[int, int]]:
    """The rows of the key's own leaf, then of its neighbours, a side at a time."""
    count = len(part.columns["fences"])
    fences = part.take("fences", np.arange(count))
    home = max(0, int(np.searchsorted(fences, np.uint64(key), "right")) - 1)
    for turn in range(2 * count):
        leaf = home + (turn + 1) // 2 * (1 if turn % 2 else -1)
        if 0 <= leaf < count:
            begin, end = part.take("leaf_starts", np.array([leaf, leaf + 1])).tolist()
            yield begin, end
