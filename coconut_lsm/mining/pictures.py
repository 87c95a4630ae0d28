"""What the picture of some pairs shows: both ends' values, captions and places."""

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
    view = source.view
    count, channels = len(first["id"]), range(shape.channels)[: plot.MOST_CHANNELS]
    drawn = min(count, plot.most_matches(len(channels)))
    # A motif's ends count alike. Of a discord, only its own place is of interest.
    marked = [first, second] if noun == "motif" else [first]
    places = {name: np.stack([end[name] for end in marked], axis=1).ravel() for name in first}
    ends = {name: np.concatenate([first[name][:drawn], second[name][:drawn]]) for name in first}
    try:
        values = source.values(ends, shape.length, None)
        tracks, elsewhere = source.tracks(places, 0)
    except KeyError:
        raise InputError(
            f"some {noun}s were since deleted, replaced or expired. Find them again to plot."
        ) from None
    curves, names = pictures.curves(view, shape, channels, values)
    title = f"The first {drawn} of {count:,} {noun}s" if count > drawn else f"{count} {noun}"
    title += "s" * (1 < count == drawn) + ", with the nearest neighbour in grey"
    title += pictures.remarks(view, shape, channels)
    captions = [_caption(view, ends, rank, drawn) for rank in range(drawn)]
    seconds = source.sample_seconds(ends["id"], shape.length)
    score = "distance" if noun == "motif" else "to neighbour"  # the best are drawn highest
    return plot.Panel(
        title,
        curves[:drawn],
        captions,
        names,
        seconds,
        score,
        first["distance"],
        [_of_pairs(track, len(marked), noun) for track in tracks],
        elsewhere and replace(elsewhere, ranks=elsewhere.ranks // len(marked)),
        curves[drawn:],
    )


def _of_pairs(track: plot.Track, ends: int, noun: str) -> plot.Track:
    """From the ranks of ends to those of their pairs."""
    stretches = [replace(stretch, ranks=stretch.ranks // ends) for stretch in track.stretches]
    return plot.Track(f"{noun.capitalize()}s in {track.title.partition(' in ')[2]}", stretches)


def _caption(view: View, ends: Columns, rank: int, drawn: int) -> str:
    own, other = (pictures.named(ends, place) for place in (rank, drawn + rank))
    facts = [
        *pictures.dated(ends, rank, bool(view.clock)),
        f"distance {ends['distance'][rank]:.3g}",
    ]
    if "recording" in ends and ends["recording"][rank] == ends["recording"][drawn + rank]:
        return f"{own} and {ends['offset'][drawn + rank]:,}\n{', '.join(facts)}"
    return f"{own}\n{other}\n{', '.join(facts)}"
