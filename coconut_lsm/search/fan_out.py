"""The one search path: every kind of index and question ends in `run`."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..kernels.exclusion import choose_separated
from ..kernels.layout import HIGHEST, HIT_DTYPE, SEARCH_COUNTERS, Array
from ..kernels.requests import Request
from ..shape import Shape
from ..storage.run import Run
from .view import Selection, View

# That the queries of one call may hold, before overlapping ones are dropped.
_MOST_WINDOWS = 1 << 18
_ALL = slice(None)


class GaveUp(Exception):
    """The search passed its budget."""


@dataclass(slots=True)
class Question:
    queries: Array  # float64 (count, points)
    shape: Shape
    single: bool
    radii: Array  # one for each query
    band: int
    skip_flat: bool
    k: int = HIGHEST
    leaves: int = 0
    epsilon: float = 0.0
    exclusion: int = 0
    channels: list[int] | None = None  # of recordings: those that the queries have, if not all
    correlation: float | None = None  # the least that a hit may have

    def uncorrelated(self, normalize: bool) -> int:
        """The squared distance at which correlation is 0; or 0, if distances give none."""
        return 2 * self.shape.points if normalize and not self.band else 0

    def within_correlation(self, distances: Array) -> int:
        """How many of some ascending distances have the correlation that was asked for."""
        if self.correlation is None:
            return len(distances)
        return int((correlations(distances, self.uncorrelated(True)) >= self.correlation).sum())


def correlations(distances: Array, uncorrelated: int) -> Array:
    return np.asarray(np.maximum(-1, 1 - distances * distances / uncorrelated))


@dataclass(slots=True)
class Answer:
    found: Array  # HIT_DTYPE records, query after query
    ends: list[int]
    runs: list[Run]
    stats: dict[str, int]


def run(view: View, selection: Selection, question: Question, budget: float = math.inf) -> Answer:
    """Raises GaveUp after about `budget` nanoseconds of work for each query."""
    if not question.exclusion or not len(question.queries):
        return _search(view, selection, question, _ALL, question.k, budget)
    # Each match hides at most this many windows, itself included.
    hidden = 2 * (question.exclusion // view.settings.stride) + 1
    k = min(question.k * hidden, HIGHEST)
    together, matches, stats = max(1, _MOST_WINDOWS // k), [], Counter[str]()
    for start in range(0, len(question.queries), together):
        answer = _search(view, selection, question, slice(start, start + together), k, budget)
        for windows in np.split(answer.found, answer.ends[:-1]):
            chosen = choose_separated(windows["id"], question.exclusion, question.k)
            matches.append(windows[chosen])
        stats.update(answer.stats)
    ends = np.cumsum([len(some) for some in matches]).tolist()
    stats["runs_visited"] = len(answer.runs)
    return Answer(np.concatenate(matches), ends, answer.runs, dict(stats))


def _search(
    view: View, selection: Selection, question: Question, which: slice, k: int, budget: float
) -> Answer:
    runs, sources = selection
    summarizer, queries, radii = view.summarizer, question.queries, question.radii
    if which is not _ALL:
        queries, radii = queries[which], radii[which]
    request = Request(sources, queries, radii, k, question.band, question.leaves)
    request.threads, request.skip_flat = summarizer.threads, question.skip_flat
    if question.epsilon:
        request.epsilon = question.epsilon
    request.samples, request.budget = view.samples_for_kernel, budget * (len(radii) or 1)
    if question.exclusion and question.k < view.rows:
        request.matches, request.gap = question.k, 2 * question.exclusion
    raw, ends, counts = view.summarizer.kernels.search(request)
    if raw is None:
        raise GaveUp if ends is None else runs[ends].damaged(counts)
    stats = {"runs_visited": len(runs)}
    for place, name in enumerate(SEARCH_COUNTERS):
        stats[name] = counts[place]
    return Answer(np.frombuffer(raw, HIT_DTYPE), ends, runs, stats)
