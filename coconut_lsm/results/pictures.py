"""What the picture of one query shows: its hits' values and captions, read from a view."""

from collections.abc import Sequence

import numpy as np

from .. import plot
from ..errors import InputError
from ..kernels import arithmetic
from ..kernels.layout import Array, Columns
from ..search.view import View
from ..shape import Shape
from .source import PictureSource


def panel(
    source: PictureSource, number: int, query: Array, chosen: list[int] | None, hits: Columns
) -> plot.Panel:
    """Describe the picture of one query.

    Args:
        number: the query's number, for the title.
        query: its values, of shape (channels, length).
        chosen: the index's channels that the query has, or None if it has them all.
        hits: all the hits of the query, nearest first.
    """
    view = source.view
    shape = Shape(query.shape[1], len(query))
    channels = (chosen or range(shape.channels))[: plot.MOST_CHANNELS]
    drawn = {name: column[: plot.most_matches(len(channels))] for name, column in hits.items()}
    try:
        matches = source.values(drawn, shape.length, chosen)
        overview = source.tracks(hits, channels[0])
    except KeyError:
        raise InputError(
            "some of these hits were deleted, replaced or expired after the search. "
            "Search again to plot."
        ) from None
    lanes, names = curves(view, shape, channels, [query, *matches])
    correlated = "correlation" in hits and not np.isnan(hits["correlation"]).any()
    score = "correlation" if correlated else "distance"
    title = f"Query {number}, with {_found(len(matches), len(hits['id']))}"
    title += remarks(view, shape, channels)
    captions = [_caption(drawn, rank, bool(view.clock)) for rank in range(len(matches))]
    seconds = source.sample_seconds(drawn["id"], shape.length)
    return plot.Panel(title, lanes, captions, names, seconds, score, hits[score], *overview)


def curves(
    view: View, shape: Shape, channels: Sequence[int], rows: list[Array]
) -> tuple[Array, list[str]]:
    """The drawn channels of some rows, as they are compared, and each channel's name."""
    values = np.array([one.reshape(-1, shape.length)[: len(channels)] for one in rows])
    names = [f"channel {channel}" * (view.settings.channels > 1) for channel in channels]
    if view.settings.normalize:
        normalized = arithmetic.normalize(values.reshape(-1, shape.length))[0]
        return normalized.reshape(values.shape), names
    ranges = zip(names, values.min(axis=(0, 2)), values.max(axis=(0, 2)), strict=True)
    return values, [f"{name}\n{low:.4g} to {high:.4g}".lstrip() for name, low, high in ranges]


def remarks(view: View, shape: Shape, channels: Sequence[int]) -> str:
    """The end of a title."""
    cut = f"; the first {len(channels)} of {shape.channels} channels"
    return ", z-normalised" * view.settings.normalize + cut * (len(channels) < shape.channels)


def _found(drawn: int, count: int) -> str:
    shown = f"the nearest {drawn} of" if count > drawn else "its"
    return f"{shown} {plot.format_match_count(count)}" if count else "no matches"


def _caption(hits: Columns, rank: int, clocked: bool) -> str:
    facts = dated(hits, rank, clocked)
    if "correlation" in hits and not np.isnan(correlation := hits["correlation"][rank]):
        facts.append(f"correlation {correlation:.3f}")
    if len(facts) < 2:
        facts.append(f"distance {hits['distance'][rank]:.3g}")
    return f"{named(hits, rank)}\n{', '.join(facts)}"


def named(hits: Columns, rank: int) -> str:
    if "recording" in hits:
        return f"{plot.quoted(hits['recording'][rank])} at {hits['offset'][rank]:,}"
    label = hits["label"][rank]
    return f"id {hits['id'][rank]}" + ("" if label is None else f" {plot.quoted(label)}")


def dated(hits: Columns, rank: int, clocked: bool) -> list[str]:
    """A hit's time, if any. Times of arrival, in an index that is not `clocked`, are left out."""
    if not clocked or "time" not in hits:
        return []
    if isinstance(time := hits["time"][rank], np.datetime64):
        return [] if np.isnat(time) else [f"{plot.format_utc(time)} UTC"]
    return [f"time {time}"]
