"""The arrays and text that describe a picture. Nothing in this module needs matplotlib.

A match's *rank* is its position in the result, counted from 0. A *position* in a recording is
either an offset or a datetime64.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.layout import Array

# A picture shows at most this many queries, channels per query, and tracks per query.
MOST_QUERIES = 4
MOST_CHANNELS = 12
MOST_OUTLINES = 4
_MAX_QUOTED_CHARACTERS = 40


@dataclass(frozen=True)
class Stretch:
    """A part of a recording, reduced to bins, with the matches that lie in it."""

    bin_positions: Array  # the first sample of each bin, followed by the last sample of all
    low: Array  # the minimum of each bin, or NaN if the bin lies entirely in a gap
    high: Array  # the maximum of each bin, or NaN
    ranks: Array
    match_positions: Array


@dataclass(frozen=True)
class Track:
    """The outline of one channel of a recording. Long gaps are cut out between its stretches."""

    title: str
    stretches: Sequence[Stretch]


@dataclass(frozen=True)
class OtherRecordings:
    """The matches that lie in recordings for which no track is drawn."""

    names: Sequence[str]
    recordings: Array  # for each match, the index of its recording in `names`
    ranks: Array
    positions: Array


@dataclass(frozen=True)
class Panel:
    """One query with its nearest matches, and the positions of all its matches.

    A panel of motifs or discords has no query. It has `partners` instead.
    """

    title: str
    curves: Array  # (curves, channels, length): the query, if any, and then the matches
    captions: Sequence[str]  # one for each match in `curves`
    channel_names: Sequence[str]
    sample_seconds: float | None  # the time from one point to the next
    score_name: str
    scores: Array  # one for every match, by rank, including matches that are not in `curves`
    tracks: Sequence[Track] = ()
    other_recordings: OtherRecordings | None = None
    partners: Array | None = None  # the other end of each pair, drawn behind its curve


def quoted(text: str) -> str:
    """Quote a name or a label, and shorten it if it is long."""
    if len(text) > _MAX_QUOTED_CHARACTERS:
        text = text[: _MAX_QUOTED_CHARACTERS - 3] + "..."
    return repr(text)


def format_match_count(matches: int) -> str:
    """Return text such as "1 match" or "1,200 matches"."""
    return "1 match" if matches == 1 else f"{matches:,} matches"


def format_utc(time: np.datetime64) -> str:
    """Format a time to the second, or to the millisecond if it has a fraction."""
    return str(time.astype("datetime64[ms]")).replace("T", " ").removesuffix(".000")


def outline(chunks: Iterable[Array], edges: Array) -> tuple[Array, Array]:
    """Return the minimum and maximum of each bin of a signal that is read in chunks.

    `edges` holds the boundaries of the bins. A bin that is empty, or all NaN, gives NaN.
    """
    low, high = np.full((2, len(edges) - 1), np.nan)
    start = 0
    for chunk in chunks:
        cuts = np.clip(edges - start, 0, len(chunk))
        bins = np.flatnonzero(np.diff(cuts))
        low[bins] = np.fmin(low[bins], np.fmin.reduceat(chunk, cuts[bins]))
        high[bins] = np.fmax(high[bins], np.fmax.reduceat(chunk, cuts[bins]))
        start += len(chunk)
    return low, high
