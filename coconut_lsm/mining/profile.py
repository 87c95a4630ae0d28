"""The nearest neighbours that are known so far for each row, and the steps that improve them."""

import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from ..kernels.layout import Array
from ..search.fan_out import Search
from ..search.options import SearchOptions
from .rows import NO_NEIGHBOR, MinedRows, positions_in

Progress = Callable[[int, int | None], None]

# A search takes at least this long per row. If the join is faster than that, it runs at once.
MIN_SEARCH_SECONDS = 5e-6
# Searches run for this fraction of the join's estimated time before their speed is judged.
_TRIAL_FRACTION = 0.05
# The first bounds compare each row with the rows that are this far ahead of it in key order.
_SEED_LAGS = (1, 2, 4, 8)
_MIN_SEARCH_BATCH = 8
_MAX_SEARCH_BATCH = 1024
_HIT_BYTES = 64
# A bound is widened by this factor to make a radius, so that rounding cannot exclude its own row.
_RADIUS_MARGIN = 1 + 1e-9


class Profile:
    """The k nearest neighbours found so far for every row.

    Attributes:
        neighbors: (rows, k) positions, nearest first, or NO_NEIGHBOR.
        distances: (rows, k) distances to those neighbours. Until a row is exact, they are only
            upper bounds on the distances to its true neighbours.
        exact: for each row, whether its true neighbours are known.
        complete: whether every row is exact.
    """

    def __init__(self, rows: MinedRows, k: int, progress: Progress | None) -> None:
        self.rows = rows
        self.k = k
        self.distances = rows.workspace.full(rows.size * k, math.inf).reshape(-1, k)
        self.neighbors = rows.workspace.full(rows.size * k, NO_NEIGHBOR).reshape(-1, k)
        self.exact = rows.workspace.full(rows.size, False)
        self.complete = False
        self._progress = progress
        self._searched = 0
        self._reported = 0
        self._began = time.perf_counter()
        self.report(0)
        if rows.join_seconds <= MIN_SEARCH_SECONDS * rows.size:
            self.join()

    @property
    def seconds(self) -> float:
        """The time since the job began."""
        return time.perf_counter() - self._began

    def report(self, done: float = 0) -> None:
        """Report progress. The count never decreases, even if the join takes over from searches."""
        self._reported = min(self.rows.size, max(self._reported, int(done)))
        if self._progress:
            self._progress(self._reported, self.rows.size)

    def join(self, radius: float = math.inf) -> None:
        """Start again by comparing all pairs. Rows with neighbours in `radius` become exact."""
        rows = self.rows
        done = self._reported
        remaining = rows.size - done
        self.distances[:] = math.nextafter(radius, math.inf)
        self.neighbors[:] = NO_NEIGHBOR
        rows.join(
            self.distances,
            self.neighbors,
            lambda fraction: self.report(done + fraction * remaining),
        )
        self.complete = radius == math.inf
        for batch in rows.workspace.batches(rows.size, 8 * self.k):
            missing = self.neighbors[batch] == NO_NEIGHBOR
            self.distances[batch][missing] = math.inf
            self.exact[batch] = self.complete | ~missing[:, -1]

    def search_all(self, estimate_radius: Callable[[], float] = lambda: math.inf) -> float:
        """Make every row exact whose neighbours lie within a radius, and return that radius.

        `estimate_radius` is called at growing intervals, and the smallest estimate so far is used.
        If the remaining searches would take longer than the join, the join takes over.
        """
        if self.complete:
            return math.inf
        rows = self.rows
        radius = math.inf
        done = 0
        next_estimate_at = 0
        seconds_spent = 0.0
        for waiting in rows.in_key_order(_MAX_SEARCH_BATCH):
            while len(waiting):
                if done >= next_estimate_at:
                    radius = min(radius, estimate_radius())
                    next_estimate_at = 2 * done + _MAX_SEARCH_BATCH
                # Batches start small and double, so that slow searches are noticed early.
                batch, waiting = np.split(waiting, [max(_MIN_SEARCH_BATCH, done)])
                began = self.seconds
                self.search(batch[~self.exact[batch]], radius)
                seconds_spent += self.seconds - began
                done += len(batch)
                trial_is_over = seconds_spent >= _TRIAL_FRACTION * rows.join_seconds
                seconds_ahead = seconds_spent / done * (rows.size - done)
                if trial_is_over and seconds_ahead > rows.join_seconds:
                    self.join(radius)
                    return radius
        self.complete = radius == math.inf
        return radius

    def search(self, positions: Array, radius: float = math.inf) -> None:
        """Search for the neighbours of some rows. Rows with neighbours in `radius` become exact."""
        rows = self.rows
        # The hits that overlap their query are dropped afterwards, so extra ones are requested.
        wanted = self.k + rows.max_overlapping
        bytes_per_query = 8 * rows.shape.points + _HIT_BYTES * wanted
        for batch in rows.workspace.batches(len(positions), bytes_per_query):
            queries = positions[batch]
            radii = np.minimum(radius, self.distances[queries, -1] * _RADIUS_MARGIN)
            search = Search(
                rows.values(queries),
                rows.shape,
                single=False,
                options=SearchOptions(k=wanted, skip_flat=rows.skip_flat),
                radii=radii,
                max_hits=wanted,
            )
            raw = rows.search(search)
            query_of_hit = queries.repeat(np.diff([0, *raw.ends]))
            found = rows.ids.searchsorted(raw.found["id"])
            apart = ~rows.overlap(query_of_hit, found)
            self._store_exact(query_of_hit[apart], found[apart], raw.found["distance"][apart])
            # With no radius, a row that found nothing is known to have no neighbour.
            self.exact[queries] |= radius == math.inf
            self._searched += len(queries)
            self.report(self._searched)

    def _store_exact(self, queries: Array, found: Array, distances: Array) -> None:
        """Store the first k hits of each query. Hits must be grouped by query, nearest first."""
        hit_numbers = np.arange(len(queries))
        starts_group = np.diff(queries, prepend=NO_NEIGHBOR) != 0
        ranks = hit_numbers - np.maximum.accumulate(hit_numbers * starts_group)
        kept = ranks < self.k
        self.distances[queries[kept], ranks[kept]] = distances[kept]
        self.neighbors[queries[kept], ranks[kept]] = found[kept]
        self.exact[queries] = True
        if self.k == 1:
            # Distance is symmetric, so each hit also gives a bound for the row that was found.
            self._tighten(found, queries, distances)

    def seed_bounds(self) -> None:
        """Give each row a first bound, by comparing it with the rows near it in key order."""
        rows = self.rows
        if self.complete or not rows.indexed:
            return
        for positions in rows.in_key_order(rows.workspace.batch_size(8 * rows.shape.points)):
            order = np.arange(len(positions))
            pairs = [np.stack([order[:-lag], order[lag:]], axis=1) for lag in _SEED_LAGS]
            self._compare_indexed_pairs(positions, np.concatenate(pairs))
            self.report()

    def spread_bounds(self, positions: Array) -> None:
        """Improve the bounds of the rows around these rows.

        If row i has the neighbour j, row i + s is compared with row j + s, for small shifts s.
        """
        for own, shifts in self._with_shifts(positions):
            self._compare(own + shifts, self.neighbors[own, 0] + shifts)

    def gather_bounds(self, positions: Array) -> None:
        """Improve the bounds of these rows from the rows around them.

        If row i + s has the neighbour j, row i is compared with row j - s, for small shifts s.
        """
        for own, shifts in self._with_shifts(positions):
            shifted = np.clip(own + shifts, 0, self.rows.size - 1)
            self._compare(own, self.neighbors[shifted, 0] - shifts)

    def _with_shifts(self, positions: Array) -> Iterator[tuple[Array, Array]]:
        """Yield batches of positions and shifts, pairing each position with every nonzero shift.

        Rows that have no neighbour yet are left out.
        """
        rows = self.rows
        positions = positions[self.neighbors[positions, 0] != NO_NEIGHBOR]
        shifts = np.setdiff1d(np.arange(-rows.max_shift, rows.max_shift + 1), 0)
        for batch in rows.workspace.batches(len(positions) * len(shifts), 16 * rows.shape.points):
            which_position, which_shift = np.divmod(positions_in(batch), len(shifts))
            yield positions[which_position], shifts[which_shift]

    def _compare(self, firsts: Array, seconds: Array) -> None:
        """Measure pairs of rows, and tighten the bounds of both rows of each pair.

        Any pair gives a valid bound, so the positions may be poor guesses. Those that are out of
        range are clipped.
        """
        clipped = np.clip([firsts, seconds], 0, self.rows.size - 1)
        positions, indices = np.unique(clipped, return_inverse=True)
        self._compare_indexed_pairs(positions, np.ascontiguousarray(indices.reshape(2, -1).T))

    def _compare_indexed_pairs(self, positions: Array, pairs: Array) -> None:
        """Measure pairs that are given as indices into `positions`. Each row is read only once."""
        rows = self.rows
        summarizer = rows.view.summarizer
        pairs = pairs[~rows.overlap(*positions[pairs.T])]
        measured = summarizer.kernels.pair_distances(
            rows.values(positions), rows.shape.length, pairs, summarizer.threads
        )
        distances = np.frombuffer(measured)
        firsts, seconds = positions[pairs.T]
        self._tighten(firsts, seconds, distances)
        self._tighten(seconds, firsts, distances)

    def _tighten(self, positions: Array, candidates: Array, distances: Array) -> None:
        """Give each inexact row its nearest candidate, if that beats its present neighbour.

        A position may appear more than once.
        """
        bounds = self.distances[:, 0]
        nearer = (distances < bounds[positions]) & ~self.exact[positions]
        positions = positions[nearer]
        candidates = candidates[nearer]
        distances = distances[nearer]
        np.minimum.at(bounds, positions, distances)
        nearest = distances == bounds[positions]
        self.neighbors[positions[nearest], 0] = candidates[nearest]
