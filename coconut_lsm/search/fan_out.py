"""The one search path: every kind of index and question ends in `run`."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..kernels.layout import COUNTS, FOUND, HIGHEST, Array
from ..kernels.reference.scan import apart
from ..kernels.requests import Request
from ..readers.assemble.objects import as_series
from ..shape import Shape
from ..storage.run import Run
from .view import Selection, View

# That the queries of one call may hold, before overlapping ones are dropped.
_MOST_WINDOWS = 1 << 18
_ALL = slice(None)
MOST_EPSILON = 1000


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
    found: Array  # FOUND records, query after query
    ends: list[int]
    runs: list[Run]
    stats: dict[str, int]


def nearest(
    view: View,
    queries: Any,
    k: Any,
    dtw: Any,
    leaves: Any = None,
    skip_flat: Any = False,
    shape: Shape | None = None,
    epsilon: Any = 0,
) -> Question:
    """`shape` is that of a query, if it is not that of the index's rows."""
    count = inputs.whole("k", k, 1)
    question = _question(view, queries, math.inf, dtw, skip_flat, shape)
    question.k, question.leaves = count, 0 if leaves is None else inputs.whole("leaves", leaves, 1)
    if type(epsilon) is not int or epsilon:
        question.epsilon = inputs.real("epsilon", epsilon, MOST_EPSILON)
    if question.epsilon and question.leaves:
        raise InputError("pass either epsilon or leaves, not both: leaves keeps no guarantee.")
    return question


def within(
    view: View,
    queries: Any,
    radius: Any,
    limit: Any,
    dtw: Any,
    correlation: Any = None,
    skip_flat: Any = False,
    shape: Shape | None = None,
) -> Question:
    if (radius is None) == (correlation is None):
        raise InputError("pass either radius or correlation: one of them, and not both.")
    most = HIGHEST if limit is None else inputs.whole("limit", limit, 1)
    farthest = math.inf if radius is None else inputs.real("radius", radius)
    question = _question(view, queries, farthest, dtw, skip_flat, shape)
    question.k = most
    if correlation is not None:
        _require_correlation(question, correlation, view.settings.normalize)
    return question


def _require_correlation(question: Question, least: Any, normalize: bool) -> None:
    number = isinstance(least, int | float | np.integer | np.floating)
    if not number or isinstance(least, bool) or not -1 <= least <= 1:
        raise InputError(f"correlation must be a number from -1 to 1, not {inputs.shown(least)}.")
    if not normalize:
        raise InputError("correlation needs an index that normalises. Pass a radius instead.")
    if question.band:
        raise InputError("correlation cannot be used with dtw. Leave dtw out, or pass a radius.")
    channels = question.queries.reshape(-1, question.shape.length)
    if (flat := (channels == channels[:, :1]).all(axis=1)).any():
        row, channel = divmod(int(flat.argmax()), question.shape.channels)
        where = f"query row {row}" + f", channel {channel}," * (question.shape.channels > 1)
        raise InputError(f"{where} is flat, so it has no correlation. Pass a radius instead.")
    # A little wide, since the hits' own correlations have the last word.
    question.radii[:] = math.sqrt(question.uncorrelated(True) * (1 - float(least) + 1e-12))
    question.correlation, question.skip_flat = float(least), True


def _question(
    view: View, queries: Any, radius: float, dtw: Any, skip_flat: Any, shape: Shape | None
) -> Question:
    summarizer, shape = view.summarizer, shape or view.summarizer.shape
    queries = as_series(queries, shape.channels, "the query")
    rows, single = inputs.rows(queries, shape, "the query")
    if not rows.size and np.ndim(queries) == 1:
        raise empty_query(f"{shape.length:,}")
    rows = np.array(rows if rows.itemsize <= 8 else inputs.stored(rows), np.float64, order="C")
    if shape is summarizer.shape:
        bounded = summarizer.kernels.check_rows(rows, 1, summarizer.most, 1)[1]
    else:
        bounded = np.abs(rows).max(initial=0) <= summarizer.most
    if not bounded:
        raise inputs.unbounded(rows, summarizer.most, name="query row", length=shape.length)
    radii, band = np.array([radius] * len(rows)), _band(dtw, shape.length)
    skip_flat = skip_flat is not False and inputs.flag("skip_flat", skip_flat)
    return Question(rows, shape, single, radii, band, skip_flat)


def empty_query(points: str) -> InputError:
    return InputError(
        f"the query is empty. Pass {points} points; if it is a slice, it lies past the end."
    )


def _band(dtw: Any, length: int) -> int:
    if dtw is None:
        return 0
    try:
        if isinstance(dtw, float | np.floating):
            share = inputs.real("dtw", float(str(dtw)), 1)  # as it was written: 0.07 of 100 is 7
            points = math.ceil(round(share * length, 9))
        else:
            points = inputs.whole("dtw", dtw, 0)
    except InputError:
        raise InputError(
            "dtw is the radius of the band: a whole number of points from 0, or a share of the "
            f"length from 0.0 to 1.0. It cannot be {inputs.shown(dtw)}."
        ) from None
    return min(points, length - 1)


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
            matches.append(windows[apart(windows["id"], question.exclusion, question.k)])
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
    for place, name in enumerate(COUNTS):
        stats[name] = counts[place]
    return Answer(np.frombuffer(raw, FOUND), ends, runs, stats)
