"""Searches the selected runs of a view together. Every kind of index searches through `run`."""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ..kernels.exclusion import choose_separated
from ..kernels.layout import HIGHEST, HIT_DTYPE, Array
from ..kernels.requests import Request
from ..shape import Shape
from ..storage.run import Run
from .options import SearchOptions
from .view import Selection, View

# One kernel call returns about this many windows at most, before overlapping ones are dropped.
_MAX_WINDOWS_PER_CALL = 1 << 18


class BudgetExceeded(Exception):
    """The search did more work than its budget allows, and was abandoned."""


@dataclass(slots=True)
class Search:
    """Checked queries and their options.

    The fields after `options` are derived from the options, the index and the queries' length.
    """

    queries: Array  # float64, of shape (queries, points).
    shape: Shape  # The shape of one query.
    single: bool  # Whether the caller passed one query, and not an array of queries.
    options: SearchOptions
    radii: Array  # For each query, the greatest distance of a hit.
    max_hits: int  # The most hits per query, from `k` or `limit`.
    correlation_scale: int = 0  # See the function `correlation_scale`. It is 0 with DTW.
    band: int = 0  # The radius of the DTW band in points, or 0 for the Euclidean distance.
    exclusion: int = 0  # Matches in one recording start more than this many samples apart.
    channels: list[int] | None = None  # The index's channels that the queries have, if not all.

    def correlated(self, distances: Array) -> Array:
        """Tell which distances reach the option `correlation`, which must have been given."""
        assert self.options.correlation is not None
        return correlations(distances, self.correlation_scale) >= self.options.correlation

    def count_correlated(self, distances: Array) -> int:
        """Count the distances that reach the option `correlation`, or all if it was not given."""
        if self.options.correlation is None:
            return len(distances)
        return int(self.correlated(distances).sum())


@dataclass(slots=True)
class RawHits:
    """The hits of a search as the kernels return them, before their columns are read."""

    found: Array  # HIT_DTYPE records, grouped by query, and sorted by distance and then by id.
    ends: list[int]  # For each query, the position in `found` after its last hit.
    runs: list[Run]  # The field "run" of a record is a position in this list.
    stats: dict[str, int]


def correlation_scale(shape: Shape, normalize: bool) -> int:
    """Return the squared Euclidean distance at which the correlation of two series is 0.

    Without normalising, distances give no correlations, and the result is 0.
    """
    return 2 * shape.points if normalize else 0


def correlations(distances: Array, scale: int) -> Array:
    """Convert distances to Pearson correlations. `scale` is a positive `correlation_scale`."""
    return np.asarray(np.maximum(-1, 1 - distances * distances / scale))


def run(view: View, selection: Selection, search: Search, budget: float = math.inf) -> RawHits:
    """Find the hits of each query among the selected rows.

    Raises BudgetExceeded after about `budget` nanoseconds of work per query.
    """
    if search.exclusion and len(search.queries):
        return _run_with_exclusion(view, selection, search, budget)
    return _call_kernel(view, selection, search, search.max_hits, budget)


def _run_with_exclusion(view: View, selection: Selection, search: Search, budget: float) -> RawHits:
    """Fetch enough windows that `max_hits` remain after dropping those near a better match."""
    excluded_per_match = 2 * (search.exclusion // view.settings.stride) + 1  # It counts itself.
    windows_per_query = min(search.max_hits * excluded_per_match, HIGHEST)
    queries_per_call = max(1, _MAX_WINDOWS_PER_CALL // windows_per_query)
    matches = []
    stats = Counter[str]()
    for start in range(0, len(search.queries), queries_per_call):
        part = search
        if len(search.queries) > queries_per_call:
            rows = slice(start, start + queries_per_call)
            part = replace(search, queries=search.queries[rows], radii=search.radii[rows])
        raw = _call_kernel(view, selection, part, windows_per_query, budget)
        for windows in np.split(raw.found, raw.ends[:-1]):
            chosen = choose_separated(windows["id"], search.exclusion, search.max_hits)
            matches.append(windows[chosen])
        stats.update(raw.stats)
    ends = np.cumsum([len(of_query) for of_query in matches]).tolist()
    stats["runs_visited"] = len(raw.runs)
    return RawHits(np.concatenate(matches), ends, raw.runs, dict(stats))


def _call_kernel(
    view: View, selection: Selection, search: Search, k: int, budget: float
) -> RawHits:
    """Find the `k` nearest rows to each query, whether or not they overlap."""
    runs, sources = selection
    summarizer = view.summarizer
    options = search.options
    request = Request(sources, search.queries, search.radii, k, search.band, options.leaves or 0)
    request.threads = summarizer.threads
    request.skip_flat = options.skip_flat
    request.samples = view.samples_for_kernel
    request.budget = budget * (len(search.radii) or 1)
    if options.epsilon:
        request.epsilon = options.epsilon
    if search.exclusion and search.max_hits < view.rows:
        request.matches = search.max_hits
        request.gap = 2 * search.exclusion

    records, ends, counts = summarizer.kernels.search(request)
    if records is None:
        if ends is None:
            raise BudgetExceeded
        position, store = ends, counts  # The kernel found damage in this run.
        raise runs[position].damaged(store)
    leaves, envelopes, summaries, sketches, series = counts
    stats = {
        "runs_visited": len(runs),
        "leaves_visited": leaves,
        "passed_envelope": envelopes,
        "passed_summary": summaries,
        "passed_sketch": sketches,
        "series_read": series,
    }
    return RawHits(np.frombuffer(records, HIT_DTYPE), ends, runs, stats)
