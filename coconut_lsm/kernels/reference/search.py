"""The reference for native/search.hpp. It has the same stages and answers, one query at a time."""

from collections import Counter
from collections.abc import Iterator
from typing import cast

import numpy as np

from .. import arithmetic
from ..cell_tables import CellTables
from ..layout import BLOCK, HIGHEST, HIT_DTYPE, LOWEST, Array, from_blocks
from ..requests import Request, SearchSource
from . import details
from .best_so_far import BestSoFar
from .distances import Distances
from .run import ReferenceRun
from .shape import Basis

# The rows of a large leaf are widened to float64 in steps of at most this many values.
_STEP_VALUES = 1 << 21
# A sweep visits this many blocks in its first step. The steps then double, up to the point where
# their blocks times the points of a row reach the second number.
_FIRST_STEP_BLOCKS = 4
_MAX_STEP_POINTS = 1 << 15


class QuerySearch:
    """The search for one query of a request.

    Attributes:
        current_source: the position in `request.sources` of the run that is being read. It says
            which run is damaged if a method raises Damage.
    """

    def __init__(self, basis: Basis, request: Request, series: Array, radius: float) -> None:
        self._request = request
        self._normalize = basis.shape.normalize
        self._grid_step = basis.step
        self.distances = Distances(basis.shape, series, request.band, request.skip_flat)
        self._box = basis.project_range(self.distances.low, self.distances.high)
        self._summary_of_ones = basis.project(np.ones((1, len(series))))[0]
        self._cell_tables: dict[int, CellTables] = {}  # By the position of the source.
        rounding_error = 1e-11 * np.abs(self.distances.values).max() * len(series) + 1e-150
        self.best = BestSoFar(request.k, radius, rounding_error)
        self.current_source = 0
        self.counts: Counter[str] = Counter()

    def search_exactly(self, key: int) -> None:
        """Visit the query's own leaf in every run, and then sweep each run."""
        positions = self._visit_listed_rows()
        seeds = {}
        for position in positions:
            self.current_source = position
            begin, end = next(_leaves_outward(self._run, key))
            seeds[position] = np.arange(begin // BLOCK, -(-end // BLOCK))
            self._visit(_rows_of(seeds[position]))
        for position in positions:
            self.current_source = position
            swept = self._sweep(seeds[position])
            self._count_leaves(np.concatenate([seeds[position], swept]))

    def search_nearby_leaves(self, key: int, leaves: int) -> None:
        """Visit this many leaves around the key in every run, and more until there are k hits."""
        runs = [cast(ReferenceRun, source.run) for source in self._request.sources]
        walks = {
            position: _leaves_outward(runs[position], key) for position in self._visit_listed_rows()
        }
        for round_number in range(max((len(run.columns["fences"]) for run in runs), default=0)):
            if round_number >= leaves and self.best.full():
                break
            for position, walk in walks.items():
                self.current_source = position
                if leaf := next(walk, None):
                    self._visit(np.arange(*leaf))
                    self.counts["leaves_visited"] += 1

    @property
    def _source(self) -> SearchSource:
        return self._request.sources[self.current_source]

    @property
    def _run(self) -> ReferenceRun:
        return cast(ReferenceRun, self._source.run)

    def _visit_listed_rows(self) -> list[int]:
        """Visit the sources that list their rows, and return the positions of the others."""
        others = []
        for position, source in enumerate(self._request.sources):
            if source.listed is None:
                others.append(position)
                continue
            self.current_source = position
            self._visit(source.listed)
            self.counts["leaves_visited"] += len(np.unique(source.listed // BLOCK))
        return others

    def _sweep(self, seed_blocks: Array) -> Array:
        """Visit the run's other blocks, nearest envelope first, and return those visited."""
        bounds = self._envelope_bounds()
        bounds[seed_blocks] = -1
        order = np.argsort(bounds, kind="stable")[len(seed_blocks) :]
        share = 1 / (1 + self._request.epsilon)
        done = 0
        step = _FIRST_STEP_BLOCKS
        while done < len(order) and bounds[order[done]] <= self.best.limit() * share:
            blocks = order[done : done + step]
            blocks = blocks[bounds[blocks] <= self.best.limit() * share]
            self._visit(_rows_of(blocks))
            done += len(blocks)
            step = min(2 * step, 1 + _MAX_STEP_POINTS // self._run.points)
        return order[:done]

    def _count_leaves(self, visited_blocks: Array) -> None:
        """Count each leaf that overlaps a visited block."""
        leaf_starts = self._run.take_all("leaf_starts")
        first_rows = np.sort(visited_blocks) * BLOCK
        start_before_leaf_ends = np.searchsorted(first_rows, leaf_starts[1:])
        end_before_leaf_starts = np.searchsorted(first_rows + BLOCK - 1, leaf_starts[:-1])
        overlapped = start_before_leaf_ends > end_before_leaf_starts
        self.counts["leaves_visited"] += int(overlapped.sum())

    def _envelope_bounds(self) -> Array:
        """Return a lower bound for each block of the run."""
        blocks = len(self._run.columns["codes"])
        if not self._normalize:
            return np.zeros(blocks)
        envelopes = self._run.take_all("envelopes")
        low, high = (from_blocks(envelopes[:, side])[:blocks] for side in (0, 1))
        return self._code_bounds(low, high, np.zeros((1, 1)), np.ones((1, 1)))

    def _code_bounds(self, low: Array, high: Array, mean: Array, deviation: Array) -> Array:
        """Return the gap from the query's box to each range of codes, given the rows' moments."""
        offset = mean * self._summary_of_ones
        cell_width = deviation * self._grid_step
        # A code c stands for the cell [c - 128, c - 127), which is widened a little for rounding.
        # The first and the last cell are open on one side.
        bottom = np.where(low == 0, -np.inf, offset + cell_width * (low - 128.001))
        top = np.where(high == 255, np.inf, offset + cell_width * (high - 126.999))
        return arithmetic.box_gap(bottom, top, *self._box)

    def _visit(self, rows: Array) -> None:
        step = _STEP_VALUES // self._run.points
        for start in range(0, len(rows), step):
            self._run_cascade(rows[start : start + step])

    def _run_cascade(self, rows: Array) -> None:
        """Pass rows through every stage, and offer those that remain."""
        columns = self._run.columns
        rows = rows[rows < self._run.rows]
        excluded = self._source.excluded
        if excluded is not None:
            is_excluded = excluded[rows >> 3] >> (rows & 7) & 1
            rows = rows[is_excluded == 0]
        self.counts["passed_envelope"] += len(rows)
        rows = self._in_range(rows, "times", self._source.first_time, self._source.last_time)
        rows = self._in_range(rows, "sequences", self._source.first_sequence, HIGHEST)
        if "copies" in columns:
            rows = self._offer_copies(rows)
        if "fitted_cells" in columns and self._normalize and not self._request.band:
            rows = self._passing_fitted_stage(rows)
        rows = self._passing_summaries(rows)
        self.counts["passed_summary"] += len(rows)
        if "coarse" in columns:
            rows = self._passing_sketches(rows)
        self.counts.update(passed_sketch=len(rows), series_read=len(rows))
        if len(rows):
            self._offer(rows, rows)

    def _in_range(self, rows: Array, column: str, low: int, high: int) -> Array:
        if (low, high) == (LOWEST, HIGHEST):
            return rows
        values = self._run.take(column, rows)
        return np.asarray(rows[(low <= values) & (values <= high)])

    def _offer_copies(self, rows: Array) -> Array:
        """Offer each group of copies, measuring only one of its rows. Return the other rows."""
        groups = self._run.take("copies", rows // BLOCK)[:, 0]
        for group in np.unique(groups[groups >= 0]):
            copies = rows[groups == group]
            self.counts["series_read"] += 1
            self._offer(copies, copies[:1])
        return np.asarray(rows[groups < 0])

    def _passing_fitted_stage(self, rows: Array) -> Array:
        if self.current_source not in self._cell_tables:
            tables = CellTables(self._run.columns, self._run.take, self.distances.standardized)
            self._cell_tables[self.current_source] = tables
        return self._cell_tables[self.current_source].within(rows, self.best.limit())

    def _passing_summaries(self, rows: Array) -> Array:
        """Return the rows that pass their summaries, and then their details if they have any."""
        self._run.take("codes", np.unique(rows // BLOCK))  # Verifies the pages that are read next.
        codes = self._run.columns["codes"][rows // BLOCK, :, rows % BLOCK]
        bounds = self._code_bounds(codes, codes, *self._moments(rows))
        passed = bounds <= self.best.limit()
        if "details" in self._run.columns and self._normalize and not self._request.band:
            rows = rows[passed]
            query = self.distances.standardized
            bounds = details.lower_bounds(self._run, rows, query, bounds[passed])
            passed = bounds <= self.best.limit()
        return np.asarray(rows[passed])

    def _passing_sketches(self, rows: Array) -> Array:
        run = self._run
        coarse, fine = run.take("coarse", rows), run.take("fine", rows)
        rounded, error = arithmetic.unsketch(coarse, fine, run.points)
        mean, deviation = self._moments(rows)
        rounded = mean + deviation * rounded
        gaps = arithmetic.box_gap(rounded, rounded, self.distances.low, self.distances.high)
        return np.asarray(rows[gaps - deviation[:, 0] * error <= self.best.limit()])

    def _moments(self, rows: Array) -> tuple[Array, Array]:
        """Return the means and the deviations of the rows, each as a column."""
        moments = np.array([[0.0, 1.0]]) if self._normalize else self._run.take("moments", rows)
        return moments[:, :1], moments[:, 1:]

    def _offer(self, rows: Array, rows_to_read: Array) -> None:
        """Measure and offer rows. `rows_to_read` is all of them, or one if they are copies."""
        run = self._run
        values = run.series(rows_to_read, self._request.samples)
        measured = self.distances.measure(values, self.best.limit())
        distances, flat = (np.broadcast_to(column, len(rows)) for column in measured)
        wanted = distances <= self.best.limit()
        hits = np.zeros(wanted.sum(), HIT_DTYPE)
        hits["distance"] = distances[wanted]
        hits["run"] = self.current_source
        hits["row"] = rows[wanted]
        hits["id"] = run.take("ids", rows[wanted])
        hits["flat"] = flat[wanted]
        if "times" in run.columns:
            hits["time"] = run.take("times", rows[wanted])
        self.best.offer(hits)


def _rows_of(blocks: Array) -> Array:
    return np.asarray((blocks[:, None] * BLOCK + np.arange(BLOCK)).ravel())


def _leaves_outward(run: ReferenceRun, key: int) -> Iterator[tuple[int, int]]:
    """Yield the rows [begin, end) of the key's own leaf, then of its neighbours on either side."""
    fences = run.take_all("fences")
    own_leaf = max(0, int(np.searchsorted(fences, np.uint64(key), "right")) - 1)
    for turn in range(2 * len(fences)):
        distance = (turn + 1) // 2
        leaf = own_leaf + distance if turn % 2 else own_leaf - distance
        if 0 <= leaf < len(fences):
            begin, end = run.take("leaf_starts", np.array([leaf, leaf + 1])).tolist()
            yield begin, end
