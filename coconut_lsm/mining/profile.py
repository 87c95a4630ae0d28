"""Each row's nearest neighbours, as far as they are known, and the ways to learn more."""

import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from ..kernels.layout import Array
from ..search.fan_out import Search
from ..search.options import SearchOptions
from .population import NOBODY, Population, places_in

Progress = Callable[[int, int | None], None]

# No row is settled by searching in less. Where the join takes less, it runs at once.
LEAST_ROW_SECONDS = 5e-6
_TRIAL = 0.05  # the share of the join's time that searches get before they are judged
_LAGS = (1, 2, 4, 8)  # in key order, between the rows that give the first bounds
_HIT_BYTES = 64


class Profile:
    """`distances` are those to the rows in `neighbors`: upper bounds, until a row is `exact`."""

    def __init__(self, rows: Population, k: int, progress: Progress | None) -> None:
        self.rows, self.k, self._progress = rows, k, progress
        self.distances = rows.workspace.full(rows.size * k, math.inf).reshape(-1, k)
        self.neighbors = rows.workspace.full(rows.size * k, NOBODY).reshape(-1, k)
        self.exact = rows.workspace.full(rows.size, False)
        self.complete = False  # every row is exact
        self._searched = self._reported = 0
        self._began = time.perf_counter()
        self.report(0)
        if rows.join_seconds <= LEAST_ROW_SECONDS * rows.size:
            self.join()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def report(self, done: float = 0) -> None:
        """Progress never goes back, though the method may change."""
        self._reported = min(self.rows.size, max(self._reported, int(done)))
        if self._progress:
            self._progress(self._reported, self.rows.size)

    def join(self, radius: float = math.inf) -> None:
        """Start afresh, and settle every row whose neighbour is within the radius."""
        rows, done, left = self.rows, self._reported, self.rows.size - self._reported
        self.distances[:], self.neighbors[:] = math.nextafter(radius, math.inf), NOBODY
        rows.join(self.distances, self.neighbors, lambda part: self.report(done + part * left))
        self.complete = radius == math.inf
        for some in rows.workspace.slices(rows.size, 8 * self.k):
            missing = self.neighbors[some] == NOBODY
            self.distances[some][missing] = math.inf
            self.exact[some] = self.complete | ~missing[:, -1]

    def sweep(self, radius: Callable[[], float] = lambda: math.inf) -> float:
        """Settle every row whose neighbour is within a radius, and return that.

        The radius is asked for again now and then, and only ever shrinks. If the searches promise
        to take longer than the join, that takes over.
        """
        rows, spent, done, asked_at, within = self.rows, 0.0, 0, 0, math.inf
        for places in () if self.complete else rows.in_key_order(1024):
            while len(places):
                if done >= asked_at:
                    within, asked_at = min(within, radius()), 2 * done + 1024
                (some, places), began = np.split(places, [max(8, done)]), self.seconds
                self.search(some[~self.exact[some]], within)
                done, spent = done + len(some), spent + self.seconds - began
                ahead = spent / done * (rows.size - done)
                if spent >= _TRIAL * rows.join_seconds and ahead > rows.join_seconds:
                    self.join(within)
                    return within
        self.complete |= within == math.inf
        return math.inf if self.complete else within

    def search(self, places: Array, radius: float = math.inf) -> None:
        """Settle those of these rows that have a neighbour within the radius."""
        rows, wanted = self.rows, self.k + self.rows.overlapping
        for piece in rows.workspace.slices(
            len(places), 8 * rows.shape.points + _HIT_BYTES * wanted
        ):
            some = places[piece]
            radii = np.minimum(radius, self.distances[some, -1] * (1 + 1e-9))
            search = Search(
                rows.values(some),
                rows.shape,
                single=False,
                options=SearchOptions(k=wanted, skip_flat=rows.skip_flat),
                radii=radii,
                max_hits=wanted,
            )
            raw = rows.search(search)
            askers = some.repeat(np.diff([0, *raw.ends]))
            found = rows.ids.searchsorted(raw.found["id"])
            apart = ~rows.overlap(askers, found)
            self._settle(askers[apart], found[apart], raw.found["distance"][apart])
            self.exact[some] |= radius == math.inf
            self._searched += len(some)
            self.report(self._searched)

    def _settle(self, askers: Array, found: Array, distances: Array) -> None:
        """Each asker's hits come together, nearest first."""
        order = np.arange(len(askers))
        starts = np.diff(askers, prepend=NOBODY) != 0
        ranks = order - np.maximum.accumulate(order * starts)
        near = ranks < self.k
        self.distances[askers[near], ranks[near]] = distances[near]
        self.neighbors[askers[near], ranks[near]] = found[near]
        self.exact[askers] = True
        if self.k == 1:
            self._tighten(found, askers, distances)

    def seed(self) -> None:
        """Bound each row's distance by the rows beside it in key order."""
        rows = self.rows
        if rows.indexed and not self.complete:
            for places in rows.in_key_order(rows.workspace.step(8 * rows.shape.points)):
                order = np.arange(len(places))
                pairs = [np.stack([order[:-lag], order[lag:]], axis=1) for lag in _LAGS]
                self._compare(places, np.concatenate(pairs))
                self.report()

    def spread(self, places: Array) -> None:
        """Bound the rows beside these by the rows beside their neighbours."""
        for own, shifts in self._shifted(places):
            self._compare_ends(own + shifts, self.neighbors[own, 0] + shifts)

    def gather(self, places: Array) -> None:
        """Bound these rows by what the neighbours of the rows beside them suggest."""
        for own, shifts in self._shifted(places):
            beside = np.clip(own + shifts, 0, self.rows.size - 1)
            self._compare_ends(own, self.neighbors[beside, 0] - shifts)

    def _shifted(self, places: Array) -> Iterator[tuple[Array, Array]]:
        """Each of those that has a neighbour so far, with each shift within reach, in pieces."""
        rows, places = self.rows, places[self.neighbors[places, 0] != NOBODY]
        shifts = np.setdiff1d(np.arange(-rows.reach, rows.reach + 1), 0)
        for piece in rows.workspace.slices(len(places) * len(shifts), 16 * rows.shape.points):
            which, shift = np.divmod(places_in(piece), len(shifts))
            yield places[which], shifts[shift]

    def _compare_ends(self, a: Array, b: Array) -> None:
        """Any pair gives a true bound, so a place may be a poor guess, or beyond either end."""
        places, pairs = np.unique(np.clip([a, b], 0, self.rows.size - 1), return_inverse=True)
        self._compare(places, np.ascontiguousarray(pairs.reshape(2, -1).T))

    def _compare(self, places: Array, pairs: Array) -> None:
        """`pairs` point into `places`."""
        rows, summarizer = self.rows, self.rows.view.summarizer
        pairs = pairs[~rows.overlap(*places[pairs.T])]
        measured = summarizer.kernels.pair_distances(
            rows.values(places), rows.shape.length, pairs, summarizer.threads
        )
        a, b = places[pairs.T]
        self._tighten(a, b, np.frombuffer(measured))
        self._tighten(b, a, np.frombuffer(measured))

    def _tighten(self, places: Array, others: Array, distances: Array) -> None:
        bounds = self.distances[:, 0]
        nearer = (distances < bounds[places]) & ~self.exact[places]
        places, others, distances = places[nearer], others[nearer], distances[nearer]
        np.minimum.at(bounds, places, distances)
        nearest = distances == bounds[places]
        self.neighbors[places[nearest], 0] = others[nearest]
