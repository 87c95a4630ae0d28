"""Reads what a picture of motifs or discords shows: the values, captions and positions."""

from dataclasses import replace

import numpy as np

from .. import plot
from ..errors import InputError
from ..kernels.layout import Columns
from ..results import pictures
from ..results.source import PictureSource
from ..search.view import View
from ..shape import Shape


def panel(
    source: PictureSource, shape: Shape, noun: str, first: Columns, second: Columns
) -> plot.Panel:
    """Describe the picture of some pairs. `first` and `second` are the columns of their ends."""
    view = source.view
    count = len(first["id"])
    channels = range(shape.channels)[: plot.MOST_CHANNELS]
    drawn = min(count, plot.most_matches(len(channels)))
    # The tracks mark both ends of a motif, but only the first end of a discord.
    marked_ends = [first, second] if noun == "motif" else [first]
    marks_per_pair = len(marked_ends)
    marks = {name: np.stack([end[name] for end in marked_ends], axis=1).ravel() for name in first}
    # These columns have the first ends of the drawn pairs, followed by their second ends.
    ends = {name: np.concatenate([first[name][:drawn], second[name][:drawn]]) for name in first}
    try:
        values = source.values(ends, shape.length, None)
        tracks, others = source.tracks(marks, 0)
    except KeyError:
        raise InputError(
            f"some {noun}s were since deleted, replaced or expired. Find them again to plot."
        ) from None
    if others:
        others = replace(others, ranks=others.ranks // marks_per_pair)
    curves, channel_names = pictures.curves(view, shape, channels, values)
    return plot.Panel(
        title=_title(noun, count, drawn) + pictures.title_suffix(view, shape, channels),
        curves=curves[:drawn],
        captions=[_caption(view, ends, rank, drawn + rank) for rank in range(drawn)],
        channel_names=channel_names,
        sample_seconds=source.sample_seconds(ends["id"], shape.length),
        # An axis named "distance" has its lowest value at the top. The best discord is the highest.
        score_name="distance" if noun == "motif" else "to neighbour",
        scores=first["distance"],
        tracks=[_track_of_pairs(track, marks_per_pair, noun) for track in tracks],
        other_recordings=others,
        partners=curves[drawn:],
    )


def _title(noun: str, count: int, drawn: int) -> str:
    if count > drawn:
        subject = f"The first {drawn} of {count:,} {noun}s"
    elif count == 1:
        subject = f"1 {noun}"
    else:
        subject = f"{count} {noun}s"
    return f"{subject}, with the nearest neighbour in grey"


def _track_of_pairs(track: plot.Track, marks_per_pair: int, noun: str) -> plot.Track:
    """Give each mark the rank of its pair, and make the title name pairs instead of matches."""
    stretches = [replace(one, ranks=one.ranks // marks_per_pair) for one in track.stretches]
    _, _, where = track.title.partition(" in ")
    return plot.Track(f"{noun.capitalize()}s in {where}", stretches)


def _caption(view: View, ends: Columns, first: int, second: int) -> str:
    """Return the caption of the pair whose ends are the rows `first` and `second` of `ends`."""
    first_name = pictures.hit_name(ends, first)
    if "recording" in ends and ends["recording"][first] == ends["recording"][second]:
        names = f"{first_name} and {ends['offset'][second]:,}"
    else:
        names = f"{first_name}\n{pictures.hit_name(ends, second)}"
    facts = pictures.time_facts(ends, first, bool(view.time_kind))
    facts.append(f"distance {ends['distance'][first]:.3g}")
    return f"{names}\n{', '.join(facts)}"
