"""Checks the queries of a search, and converts them to the arrays that the engine takes."""

import math
from typing import Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..kernels.layout import HIGHEST
from ..readers import as_series
from ..search.fan_out import Question
from ..search.view import View
from ..shape import Shape

MOST_EPSILON = 1000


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
