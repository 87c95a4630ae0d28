"""The reference for the search kernel: the same cascade and answers, one query at a time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from .. import arithmetic
from ..cell_tables import CellTables
from ..layout import BLOCK, HIGHEST, HIT_DTYPE, LOWEST, Array, from_blocks
from ..requests import Request, SearchSource
from .best_so_far import BestSoFar
from .distances import Distances
from .run import ReferenceRun
from .shape import Basis


class Query:
    """One query and its best-so-far. `place` is that of the run that was read last."""

    def __init__(self, basis: Basis, request: Request, series: Array, radius: float) -> None:
        self.normalize, self.step, self.samples = basis.shape.normalize, basis.step, request.samples
        self.distances = Distances(basis.shape, series, request.band, request.skip_flat)
        self.low, self.high = self.distances.low, self.distances.high
        ends = [
            basis.grouped(side[None])[0, :, None] * basis.terms for side in (self.low, self.high)
        ]
        self.box = np.minimum(*ends).sum(2).ravel(), np.maximum(*ends).sum(2).ravel()
        self.sums = basis.project(np.ones((1, len(series))))[0]
        rounding = 1e-11 * np.abs(self.distances.values).max() * len(series) + 1e-150
        self.best, self.place = BestSoFar(request.k, radius, rounding), 0
        self.share = 1 / (1 + request.epsilon)  # of the best-so-far, for an envelope
        self.bounds_by_cells = self.normalize and not request.band
        self.tables: dict[int, CellTables] = {}  # by the run's place
        self.counts: Counter[str] = Counter()

    def after_listed(self, sources: Sequence[SearchSource]) -> list[tuple[int, SearchSource]]:
        """Visit the runs that list their rows, and return the others with their places."""
        for self.place, source in enumerate(sources):
            if source.listed is not None:
                self.visit(source, source.listed)
                self.counts["leaves_visited"] += len(np.unique(source.listed // BLOCK))
        return [(place, source) for place, source in enumerate(sources) if source.listed is None]

    def exact(self, sources: Sequence[SearchSource], key: int) -> None:
        seeds, swept = {}, self.after_listed(sources)
        for self.place, source in swept:
            begin, end = next(leaves_outward(_run_of(source), key))
            seeds[self.place] = np.arange(begin // BLOCK, -(-end // BLOCK))
            self.visit(source, rows_of(seeds[self.place]))
        for self.place, source in swept:
            run, seed = _run_of(source), seeds[self.place]
            bounds = self.envelope_bounds(run)
            bounds[seed] = -1
            order = np.argsort(bounds, kind="stable")[len(seed) :]
            done, size = 0, 4
            while done < len(order) and bounds[order[done]] <= self.best.limit() * self.share:
                blocks = order[done : done + size]
                blocks = blocks[bounds[blocks] <= self.best.limit() * self.share]
                self.visit(source, rows_of(blocks))
                done, size = done + len(blocks), min(2 * size, 1 + 2**15 // run.points)
            starts = run.take("leaf_starts", np.arange(len(run.columns["leaf_starts"])))
            read = np.sort(np.concatenate([seed, order[:done]])) * BLOCK
            inside = np.searchsorted(read, starts[1:]) > np.searchsorted(
                read + BLOCK - 1, starts[:-1]
            )
            self.counts["leaves_visited"] += int(inside.sum())

    def approximate(self, sources: Sequence[SearchSource], key: int, leaves: int) -> None:
        walked = self.after_listed(sources)
        walks = {place: leaves_outward(_run_of(source), key) for place, source in walked}
        for rank in range(max((len(_run_of(t).columns["fences"]) for t in sources), default=0)):
            if rank >= leaves and self.best.full():
                break
            for self.place, source in walked:
                if leaf := next(walks[self.place], None):
                    self.visit(source, np.arange(*leaf))
                    self.counts["leaves_visited"] += 1

    def envelope_bounds(self, run: ReferenceRun) -> Array:
        blocks = len(run.columns["codes"])
        if not self.normalize:
            return np.zeros(blocks)
        groups = run.take("envelopes", np.arange(len(run.columns["envelopes"])))
        low, high = (from_blocks(groups[:, side])[:blocks] for side in (0, 1))
        return self.code_bounds(low, high, np.zeros((1, 1)), np.ones((1, 1)))

    def code_bounds(self, low: Array, high: Array, mean: Array, deviation: Array) -> Array:
        level, cell = mean * self.sums, deviation * self.step
        bottom = np.where(low == 0, -np.inf, level + cell * (low - 128.001))
        top = np.where(high == 255, np.inf, level + cell * (high - 126.999))
        return arithmetic.box_gap(bottom, top, *self.box)

    def visit(self, source: SearchSource, rows: Array) -> None:
        step = 2**21 // _run_of(source).points  # a large leaf is not widened to float64 all at once
        for start in range(0, len(rows), step):
            self.sift(source, rows[start : start + step])

    def sift(self, source: SearchSource, rows: Array) -> None:
        run = _run_of(source)
        _, excluded, since, until, oldest, _ = source
        rows = rows[rows < run.rows]
        if excluded is not None:
            rows = rows[excluded[rows >> 3] >> (rows & 7) & 1 == 0]
        self.counts["passed_envelope"] += len(rows)
        for name, low, high in (("times", since, until), ("sequences", oldest, HIGHEST)):
            if (low, high) != (LOWEST, HIGHEST):
                values = run.take(name, rows)
                rows = rows[(low <= values) & (values <= high)]
        if "copies" in run.columns:
            groups = run.take("copies", rows // BLOCK)[:, 0]
            for group in np.unique(groups[groups >= 0]):
                copies = rows[groups == group]
                self.counts["series_read"] += 1
                self.offer(run, copies, copies[:1])
            rows = rows[groups < 0]
        if self.bounds_by_cells and "fitted_cells" in run.columns:
            if self.place not in self.tables:
                self.tables[self.place] = CellTables(
                    run.columns, run.take, self.distances.standardized
                )
            rows = self.tables[self.place].within(rows, self.best.limit())
        run.take("codes", np.unique(rows // BLOCK))
        codes = run.columns["codes"][rows // BLOCK, :, rows % BLOCK]
        rows = rows[self.code_bounds(codes, codes, *self.moments(run, rows)) <= self.best.limit()]
        self.counts["passed_summary"] += len(rows)
        if "coarse" in run.columns:
            halves = run.take("coarse", rows), run.take("fine", rows)
            rounded, error = arithmetic.unsketch(*halves, run.points)
            mean, deviation = self.moments(run, rows)
            rounded = mean + deviation * rounded
            bounds = arithmetic.box_gap(rounded, rounded, self.low, self.high)
            rows = rows[bounds - deviation[:, 0] * error <= self.best.limit()]
        self.counts.update(passed_sketch=len(rows), series_read=len(rows))
        if len(rows):
            self.offer(run, rows, rows)

    def moments(self, run: ReferenceRun, rows: Array) -> tuple[Array, Array]:
        both = np.array([[0.0, 1.0]]) if self.normalize else run.take("moments", rows)
        return both[:, :1], both[:, 1:]

    def offer(self, run: ReferenceRun, rows: Array, measured: Array) -> None:
        """Only the `measured` rows are read: all of them, or one if they are copies."""
        found = self.distances.to(run.series(measured, self.samples), self.best.limit())
        distances, flat = (np.broadcast_to(column, len(rows)) for column in found)
        near = distances <= self.best.limit()
        new = np.zeros(near.sum(), HIT_DTYPE)
        new["distance"], new["run"], new["row"] = distances[near], self.place, rows[near]
        new["id"], new["flat"] = run.take("ids", rows[near]), flat[near]
        if "times" in run.columns:
            new["time"] = run.take("times", rows[near])
        self.best.offer(new)


def _run_of(source: SearchSource) -> ReferenceRun:
    return cast(ReferenceRun, source.run)


def rows_of(blocks: Array) -> Array:
    return np.asarray((blocks[:, None] * BLOCK + np.arange(BLOCK)).ravel())


def leaves_outward(run: ReferenceRun, key: int) -> Iterator[tuple[int, int]]:
    """The rows of the key's own leaf, then of its neighbours, a side at a time."""
    count = len(run.columns["fences"])
    fences = run.take("fences", np.arange(count))
    home = max(0, int(np.searchsorted(fences, np.uint64(key), "right")) - 1)
    for turn in range(2 * count):
        leaf = home + (turn + 1) // 2 * (1 if turn % 2 else -1)
        if 0 <= leaf < count:
            begin, end = run.take("leaf_starts", np.array([leaf, leaf + 1])).tolist()
            yield begin, end
