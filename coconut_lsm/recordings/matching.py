"""Searching recordings: through the index of windows while that helps, and else by the scan."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..handles.queries import empty_query
from ..kernels import spans
from ..kernels.layout import HIT_DTYPE, OFFSET_BITS, OFFSET_MASK, SEARCH_COUNTERS, Array
from ..kernels.requests import ScanRequest
from ..readers import as_queries
from ..search import fan_out
from ..search.conditions import OfRecordings
from ..search.fan_out import Answer, GaveUp, Question
from ..search.filters import Filter, time_bounds
from ..shape import Shape
from ..timestamps import TimeKind
from .chunks import parse_date
from .view import RecordingView

Rates = Mapping[str, float | None]  # the sample rate of each recording, by name

# The index gives way to the scan once it has done about the scan's work, in nanoseconds.
SCAN_COST, LEAST_BUDGET = 3, 200_000  # for a value, and for any search


@dataclass(frozen=True)
class Scope:
    """What a search of recordings looks at."""

    channels: list[int] | None
    numbers: set[int] | None
    times: tuple[int, int] | None  # since and until

    @classmethod
    def checked(
        cls, view: RecordingView, channels: Any, among: Any, since: Any, until: Any
    ) -> "Scope":
        numbers = None if among is None else {view.number(name) for name in inputs.listed(among)}
        for name, value in {"since": since, "until": until}.items():
            if value is not None:
                parse_date(value, name)
        timed = since is not None or until is not None
        times = time_bounds(since, until, TimeKind.DATES, False) if timed else None
        return cls(_channels(channels, view.settings.channels), numbers, times)


def _channels(given: Any, count: int) -> list[int] | None:
    if given is None:
        return None
    given = inputs.listed(given)
    if any(isinstance(one, str) for one in given):
        raise InputError(
            f"channels is {inputs.shown(given)}, but an index keeps no names of channels. Give "
            f"their positions, from 0 to {count - 1}, in the order in which they were loaded: "
            "channels=[0] is the first. A query that has them all needs no channels=."
        )
    chosen = [inputs.whole("each of channels", one, 0, count - 1) for one in given]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"channels is {inputs.shown(given)}. Name one or more, each once.")
    return None if chosen == list(range(count)) else chosen


def query_shape(
    view: RecordingView, queries: Any, scope: Scope, rates: Callable[[], Rates] | None = None
) -> tuple[Array, Shape]:
    """The queries as an array, and the shape of each, whose length is their own.

    `rates` gives those of the recordings that are searched, where `view` and `scope` do not.
    """
    count = len(scope.channels) if scope.channels else view.settings.channels
    if type(queries) is not np.ndarray:
        rates = rates or functools.partial(rates_in, view, scope.numbers)
        queries = as_queries(queries, scope.channels, count, rates)
    if (
        isinstance(queries, list | tuple)
        and len({q.shape for q in queries if isinstance(q, np.ndarray)}) > 1
    ):
        row = next(n for n, q in enumerate(queries) if np.shape(q) != np.shape(queries[0]))
        odd, first = np.atleast_1d(queries[row]).shape, np.atleast_1d(queries[0]).shape
        if odd[-1] == first[-1]:
            raise InputError(f"query row {row} has shape {odd}, but row 0 has shape {first}.")
        raise InputError(
            f"query row {row} has length {odd[-1]}, but row 0 has length {first[-1]}. "
            "Make one call for each length."
        )
    array = inputs.numbers(queries, "the query")
    too_many = array.ndim > 1 and len(array) > inputs.MAX_BATCH  # refused later, and unread
    if array.dtype.kind == "f" and not too_many and np.isnan(array).any():
        *rows, at = np.argwhere(np.isnan(np.atleast_1d(array)))[0].tolist()
        raise InputError(
            f"query row {rows[0] if rows else 0} has a NaN at position {at}. Cut the query from a "
            "stretch that has no gap, or fill it."
        )
    if count == 1 < view.settings.channels and array.ndim == 2 and array.shape[1] != 1:
        if len(array) != 1:
            raise InputError(
                f"the query has shape {array.shape}, but channels names one. Pass (1, length), or "
                "for several queries, (queries, 1, length)."
            )
        array = array[0]
    shape = array.shape
    if not (length := inputs.length_of(shape, count)):
        raise empty_query("2 or more")
    if not 2 <= length <= inputs.MAX_LENGTH:
        raise InputError(
            f"the query has length {length:,}. Pass from 2 to {inputs.MAX_LENGTH:,} points."
        )
    if count > 1 and (len(shape) < 2 or count not in shape[-2:]):
        raise InputError(
            f"the query has shape {shape}, but needs {count} channels. Pass ({count}, length), or "
            "give the positions of those that it has with channels=[...]."
        )
    own = view.summarizer.shape
    return array, own if Shape(length, count) == own else Shape(length, count)


def rates_among(rates: Rates, names: list[Any] | None) -> Rates:
    """Keep the rates of the named recordings. A watch may name some that do not exist yet."""
    return rates if names is None else {name: rates[name] for name in rates if name in names}


def rates_in(view: RecordingView, numbers: set[int] | None = None) -> Rates:
    recordings = map(view.recordings.__getitem__, view.recordings if numbers is None else numbers)
    return {one.name: one.rate.hertz if one.rate else None for one in recordings}


def exclusion_for(value: Any, length: int) -> int:
    return -(-length // 4) if value is None else inputs.whole("exclusion", value, 0)


def answer(view: RecordingView, question: Question, scope: Scope, exclusion: Any) -> Answer:
    question.exclusion = min(exclusion_for(exclusion, question.shape.length), OFFSET_MASK >> 1)
    question.channels = scope.channels
    if question.k * question.exclusion > 4096:
        question = replace(question, k=min(question.k, _most_matches(view, question, scope)))
    if _index_applies(view, question, scope):
        work = SCAN_COST * view.stored_samples * view.settings.channels
        # With DTW the scan has no bound that the index lacks.
        budget = math.inf if question.band else max(LEAST_BUDGET, work)
        among = scope.numbers
        selection = view.unfiltered if among is None else Filter([OfRecordings(among)]).select(view)
        with contextlib.suppress(GaveUp):
            found = fan_out.run(view, selection, question, budget)
            found.stats["samples_scanned"] = 0
            return found
    return _scan(view, question, scope)


def _most_matches(view: RecordingView, question: Question, scope: Scope) -> int:
    """A search that waits for more matches than there can be would rule nothing out."""
    numbers = view.recordings if scope.numbers is None else scope.numbers
    spare = [view.recordings[number].size - question.shape.length for number in numbers]
    return max(1, sum(size // (question.exclusion + 1) + 1 for size in spare if size >= 0))


def _index_applies(view: RecordingView, question: Question, scope: Scope) -> bool:
    own = question.shape == view.settings.shape
    return own and scope.channels is None and scope.times is None


def _scan(view: RecordingView, question: Question, scope: Scope) -> Answer:
    starts = spans.ALL if scope.times is None else view.between(*scope.times)
    if scope.numbers is not None:
        firsts = np.array(sorted(scope.numbers), np.int64) << OFFSET_BITS
        starts = spans.overlaps(starts, np.stack([firsts, firsts + OFFSET_MASK], axis=1))[0]
    return scan(view, question, starts)


def scan(view: RecordingView, question: Question, starts: Array) -> Answer:
    """Of the windows that begin in these spans of ids."""
    request = ScanRequest(
        view.samples_for_kernel,
        starts,
        question.channels or list(range(view.settings.channels)),
        question.shape.length,
        question.queries,
        question.radii,
        question.k,
        question.band,
        view.settings.stride,
        question.exclusion,
        question.skip_flat,
        view.summarizer.threads,
    )
    raw, ends, (scanned, passed, read) = view.summarizer.kernels.scan(request)
    stats = {"runs_visited": len(request.samples), **dict.fromkeys(SEARCH_COUNTERS, 0)}
    stats |= {"passed_sketch": passed, "series_read": read, "samples_scanned": scanned}
    return Answer(np.frombuffer(raw, HIT_DTYPE), ends, [], stats)
