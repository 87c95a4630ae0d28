"""Gathers what the picture of one query shows: the values, captions and places of its hits."""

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
        tracks, elsewhere = source.tracks(hits, channels[0])
    except KeyError:
        raise InputError(
            "some of these hits were deleted, replaced or expired after the search. "
            "Search again to plot."
        ) from None
    values, channel_names = curves(view, shape, channels, [query, *matches])
    has_correlations = "correlation" in hits and not np.isnan(hits["correlation"]).any()
    score = "correlation" if has_correlations else "distance"
    title = f"Query {number}, with {_describe_count(len(matches), len(hits['id']))}"
    return plot.Panel(
        title=title + title_suffix(view, shape, channels),
        curves=values,
        captions=[_caption(drawn, rank, bool(view.time_kind)) for rank in range(len(matches))],
        channel_names=channel_names,
        sample_seconds=source.sample_seconds(drawn["id"], shape.length),
        score_name=score,
        scores=hits[score],
        tracks=tracks,
        other_recordings=elsewhere,
    )


def curves(
    view: View, shape: Shape, channels: Sequence[int], rows: list[Array]
) -> tuple[Array, list[str]]:
    """Return the drawn channels of some rows as the index compares them, and a name for each.

    If the index does not normalise, each name also gives the channel's range of values.
    """
    values = np.array([row.reshape(-1, shape.length)[: len(channels)] for row in rows])
    names = [f"channel {channel}" if view.settings.channels > 1 else "" for channel in channels]
    if view.settings.normalize:
        normalized = arithmetic.normalize(values.reshape(-1, shape.length))[0]
        return normalized.reshape(values.shape), names
    ranges = zip(names, values.min(axis=(0, 2)), values.max(axis=(0, 2)), strict=True)
    return values, [f"{name}\n{low:.4g} to {high:.4g}".lstrip() for name, low, high in ranges]


def title_suffix(view: View, shape: Shape, channels: Sequence[int]) -> str:
    """Say whether the curves are normalised, and whether any channels are left out."""
    suffix = ", z-normalised" if view.settings.normalize else ""
    if len(channels) < shape.channels:
        suffix += f"; the first {len(channels)} of {shape.channels} channels"
    return suffix


def hit_name(hits: Columns, rank: int) -> str:
    """Name a hit by its recording and offset, or by its id and any label."""
    if "recording" in hits:
        return f"{plot.quoted(hits['recording'][rank])} at {hits['offset'][rank]:,}"
    name = f"id {hits['id'][rank]}"
    label = hits["label"][rank]
    return name if label is None else f"{name} {plot.quoted(label)}"


def time_facts(hits: Columns, rank: int, times_given: bool) -> list[str]:
    """Return a list with the hit's time as text, or an empty list if it has none worth showing.

    `times_given` says whether the user gave the index times. Mere times of arrival are not shown.
    """
    if not times_given or "time" not in hits:
        return []
    time = hits["time"][rank]
    if isinstance(time, np.datetime64):
        return [] if np.isnat(time) else [f"{plot.format_utc(time)} UTC"]
    return [f"time {time}"]


def _describe_count(drawn: int, count: int) -> str:
    if not count:
        return "no matches"
    matches = plot.format_match_count(count)
    return f"the nearest {drawn} of {matches}" if count > drawn else f"its {matches}"


def _caption(hits: Columns, rank: int, times_given: bool) -> str:
    """Name a hit, and give two facts at most: its time, its correlation or its distance."""
    facts = time_facts(hits, rank, times_given)
    if "correlation" in hits and not np.isnan(hits["correlation"][rank]):
        facts.append(f"correlation {hits['correlation'][rank]:.3f}")
    if len(facts) < 2:
        facts.append(f"distance {hits['distance'][rank]:.3g}")
    return f"{hit_name(hits, rank)}\n{', '.join(facts)}"
