"""The one search path: every kind of index and question ends in `run`."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..kernels.layout import COUNTS, FOUND, HIGHEST, Array
from ..kernels.request import Request
from ..storage.run import Run
from .view import Selection, View

# That the queries of one call may hold, before overlapping ones are dropped.
_MOST_WINDOWS = 1 << 18


@dataclass(slots=True)
class Question:
    queries: Array  # float64 (count, length)
    single: bool
    k: int
    radii: Array  # one for each query
    band: int
    leaves: int = 0
    exclusion: int = 0


@dataclass(slots=True)
class Answer:
    found: Array  # FOUND records, query after query
    ends: list[int]
    runs: list[Run]
    stats: dict[str, int]


def nearest(view: View, queries: Any, k: Any, dtw: Any, leaves: Any = None) -> Question:
    question = _question(view, queries, inputs.whole("k", k, 1), math.inf, dtw)
    question.leaves = 0 if leaves is None else inputs.whole("leaves", leaves, 1)
    return question


def within(view: View, queries: Any, radius: Any, limit: Any, dtw: Any) -> Question:
    most = HIGHEST if limit is None else inputs.whole("limit", limit, 1)
    return _question(view, queries, most, inputs.real("radius", radius), dtw)


def _question(view: View, queries: Any, k: int, radius: float, dtw: Any) -> Question:
    length, summarizer = view.settings.length, view.summarizer
    rows, single = inputs.rows(queries, summarizer.shape, "the query")
    if not rows.size and np.ndim(queries) == 1:
        raise InputError(
            f"the query is empty. Pass {length:,} points; if it is a slice, it lies past the end."
        )
    rows = np.array(rows if rows.itemsize <= 8 else inputs.stored(rows), np.float64, order="C")
    if not summarizer.kernels.check_rows(rows, 1, summarizer.most, 1)[1]:
        raise inputs.unbounded(rows, summarizer.most, name="query row")
    return Question(rows, single, k, np.array([radius] * len(rows)), _band(dtw, length))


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


def run(view: View, selection: Selection, question: Question) -> Answer:
    if not question.exclusion or not len(question.queries):
        return _search(view, selection, question, slice(None), question.k)
    # Each match hides at most this many windows, itself included.
    hidden = 2 * (question.exclusion // view.settings.stride) + 1
    k = min(question.k * hidden, HIGHEST)
    together, matches, stats = max(1, _MOST_WINDOWS // k), [], Counter[str]()
    for start in range(0, len(question.queries), together):
        answer = _search(view, selection, question, slice(start, start + together), k)
        for windows in np.split(answer.found, answer.ends[:-1]):
            matches.append(windows[_apart(windows["id"], question.exclusion, question.k)])
        stats.update(answer.stats)
    ends = np.cumsum([len(some) for some in matches]).tolist()
    stats["runs_visited"] = len(answer.runs)
    return Answer(np.concatenate(matches), ends, answer.runs, dict(stats))


def _search(view: View, selection: Selection, question: Question, which: slice, k: int) -> Answer:
    runs, sources = selection
    request = Request(sources, question.queries[which], question.radii[which], k, question.band)
    request.leaves, request.threads = question.leaves, view.summarizer.threads
    if question.exclusion and question.k < view.rows:
        request.matches, request.gap = question.k, 2 * question.exclusion
    raw, ends, counts = view.summarizer.kernels.search(request)
    if raw is None:
        raise runs[ends].damaged(counts)
    stats = {"runs_visited": len(runs), **dict(zip(COUNTS, counts, strict=True))}
    return Answer(np.frombuffer(raw, FOUND), ends, runs, stats)


def _apart(ids: Array, exclusion: int, most: int) -> list[int]:
    """The greedy choice among windows in order of distance: each is clear of all before it."""
    taken: dict[int, int] = {}  # two matches never share a stretch of exclusion + 1 ids
    places: list[int] = []
    for place, id_ in enumerate(ids.tolist()):
        stretch = id_ // (exclusion + 1)
        before, after = taken.get(stretch - 1, -math.inf), taken.get(stretch + 1, math.inf)
        if stretch not in taken and id_ - before > exclusion and after - id_ > exclusion:
            taken[stretch] = id_
            places.append(place)
            if len(places) == most:
                break
    return places
