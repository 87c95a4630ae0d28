"""What the picture of one query shows: its hits' values and captions, read from a view."""

import numpy as np

from .. import plot
from ..errors import InputError
from ..kernels.layout import Array, Columns
from ..kernels.reference import arithmetic
from .fan_out import Question
from .view import View


def panel(view: View, question: Question, number: int, query: Array, hits: Columns) -> plot.Panel:
    """`hits` are all those of the query, nearest first."""
    shape, normalize = question.shape, view.settings.normalize
    channels = (question.channels or range(shape.channels))[: plot.MOST_CHANNELS]
    drawn = {name: column[: plot.most_matches(len(channels))] for name, column in hits.items()}
    try:
        matches, overview = view.matches(drawn, question), view.tracks(hits, channels[0])
    except KeyError:
        raise InputError(
            "some of these hits were deleted, replaced or expired after the search. "
            "Search again to plot."
        ) from None
    curves = np.array([one.reshape(-1, shape.length)[: len(channels)] for one in (query, *matches)])
    if normalize:
        curves = arithmetic.normalize(curves.reshape(-1, shape.length))[0].reshape(curves.shape)
    names = [f"channel {channel}" * (view.settings.channels > 1) for channel in channels]
    if not normalize:
        ranges = zip(names, curves.min(axis=(0, 2)), curves.max(axis=(0, 2)), strict=True)
        names = [f"{name}\n{low:.4g} to {high:.4g}".lstrip() for name, low, high in ranges]
    correlated = "correlation" in hits and not np.isnan(hits["correlation"]).any()
    score = "correlation" if correlated else "distance"
    title = f"Query {number}, with {_found(len(matches), len(hits['id']))}"
    title += ", z-normalised" * normalize
    if len(channels) < shape.channels:
        title += f"; the first {len(channels)} of {shape.channels} channels"
    captions = [_caption(drawn, rank, bool(view.clock)) for rank in range(len(matches))]
    seconds = view.sample_seconds(drawn["id"], shape.length)
    return plot.Panel(title, curves, captions, names, seconds, score, hits[score], *overview)


def _found(drawn: int, count: int) -> str:
    shown = f"the nearest {drawn} of" if count > drawn else "its"
    return f"{shown} {plot.counted(count)}" if count else "no matches"


def _caption(hits: Columns, rank: int, clocked: bool) -> str:
    """Times of arrival, which an index has if it is not `clocked`, are left out."""
    hit = {name: column[rank] for name, column in hits.items()}
    if "recording" in hit:
        name = f"{plot.quoted(hit['recording'])} at {hit['offset']:,}"
    else:
        name = f"id {hit['id']}" + ("" if hit["label"] is None else f" {plot.quoted(hit['label'])}")
    facts = []
    if clocked and isinstance(time := hit.get("time"), np.datetime64):
        facts += [] if np.isnat(time) else [f"{plot.utc(time)} UTC"]
    elif clocked and time is not None:
        facts.append(f"time {time}")
    correlated = not np.isnan(hit.get("correlation", np.nan))
    if correlated:
        facts.append(f"correlation {hit['correlation']:.3f}")
    if len(facts) < 2:
        facts.append(f"distance {hit['distance']:.3g}")
    return f"{name}\n{', '.join(facts)}"
