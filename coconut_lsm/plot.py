"""Private: pictures of queries and their matches, from plain arrays. Needs matplotlib."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .errors import InputError
from .kernels.layout import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text

MOST_QUERIES, MOST_MATCHES, MOST_RECORDINGS = 4, 10, 4
_COLOURS = (
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7",
    "#56b4e9", "#7b52ab", "#8c6d31", "#9aa000", "#c2185b",
)  # fmt: skip
_BINS, _PIECE = 1500, 1 << 20
_PANEL_INCHES, _TRACK_INCHES = 3.2, 1.3


@dataclass(frozen=True)
class Track:
    """A whole recording, from `outline`, and the offset of each match in it, by rank from 0."""

    title: str
    edges: Array
    low: Array
    high: Array
    offsets: dict[int, int]


@dataclass(frozen=True)
class Panel:
    """One query, and its matches from the nearest on, each with a caption."""

    title: str
    unit: str
    query: Array
    matches: Array
    captions: Sequence[str]
    tracks: Sequence[Track] = ()


def outline(samples: Callable[[int, int], Array], size: int) -> tuple[Array, Array, Array]:
    """Cut a signal into bins: their edges, and the least and greatest value of each.

    `samples(start, stop)` is asked for a piece at a time. A bin that is all gap gives NaN.
    """
    edges = np.unique(np.arange(_BINS + 1) * size // _BINS)
    low, high = np.full((2, len(edges) - 1), np.nan)
    for start in range(0, size, _PIECE):
        piece = samples(start, min(start + _PIECE, size))
        first = np.searchsorted(edges, start, "right") - 1
        bins = slice(first, np.searchsorted(edges, start + len(piece)))
        cuts = np.maximum(edges[bins] - start, 0)
        low[bins] = np.fmin(low[bins], np.fmin.reduceat(piece, cuts))
        high[bins] = np.fmax(high[bins], np.fmax.reduceat(piece, cuts))
    return edges, low, high


def draw(panels: Sequence[Panel], path: str | None = None) -> "Figure":
    """Draw the panels one above another. With no path to save to, pyplot gets the figure."""
    heights = [h for panel in panels for h in [_PANEL_INCHES] + [_TRACK_INCHES] * len(panel.tracks)]
    figure = _figure(sum(heights) + 0.4, path)
    rows = iter(figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0])
    for panel in panels:
        _draw_matches(next(rows), panel)
        for track in panel.tracks:
            _draw_track(next(rows), track, len(panel.query))
    if path is not None:
        figure.savefig(path, dpi=130)
    return figure


def check(path: str | None) -> None:
    """Raise if no picture could be drawn, or saved under this name."""
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise ImportError('pictures need matplotlib. In the clone: pip install ".[plot]"') from None
    # pgf is left out, since it hands every text to TeX.
    kinds = FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"}
    if path is not None and os.path.splitext(path)[1][1:].lower() not in kinds:
        raise InputError(f"{path} does not name a kind of picture. End it in .png, .svg or .pdf.")


def _figure(height: float, path: str | None) -> "Figure":
    check(path)
    if path is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=(10, height), layout="constrained")
    from matplotlib.figure import Figure

    return Figure(figsize=(10, height), layout="constrained")


def _draw_matches(axes: "Axes", panel: Panel) -> None:
    axes.plot(panel.query, color="black", linewidth=1.8, zorder=4, label="query")
    for rank, (match, caption) in enumerate(zip(panel.matches, panel.captions, strict=True)):
        label, depth = f"{rank + 1}.  {caption}", 3 - rank / MOST_MATCHES
        axes.plot(match, color=_COLOURS[rank], linewidth=1.1, alpha=0.85, zorder=depth, label=label)
    legend = axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
    for text in legend.get_texts():
        _as_written(text)
    axes.set(xlabel="position", ylabel=panel.unit, xlim=(0, len(panel.query) - 1))
    _frame(axes, panel.title, 11)


def _draw_track(axes: "Axes", track: Track, length: int) -> None:
    size = int(track.edges[-1])
    # One stroke down and up each bin: a short signal is its own line, and a long one a band.
    middles = (track.edges[:-1] + track.edges[1:] - 1) / 2
    strokes = np.column_stack([track.low, track.high]).ravel()
    axes.plot(middles.repeat(2), strokes, color="0.68", linewidth=0.6, zorder=1)
    before, level = -size, 0
    for rank, offset in sorted(track.offsets.items(), key=lambda item: item[1]):
        axes.axvspan(offset, offset + length - 1, color=_COLOURS[rank], alpha=0.3, linewidth=1.5)
        level = (level + 1) % 4 if offset - before < size / 35 else 0
        before = offset
        axes.text(
            offset + length / 2,
            0.86 - 0.25 * level,
            str(rank + 1),
            transform=axes.get_xaxis_transform(),
            color="white",
            fontsize=8,
            fontweight="bold",
            ha="center",
            va="center",
            bbox={"boxstyle": "round,pad=0.2", "color": _COLOURS[rank]},
        )
    axes.set(xlim=(0, size - 1), yticks=[])
    axes.xaxis.set_major_formatter("{x:,.10g}")
    axes.spines["left"].set_visible(False)
    _frame(axes, track.title, 9)


def _frame(axes: "Axes", title: str, size: int) -> None:
    _as_written(axes.set_title(title, loc="left", fontsize=size))
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)


def _as_written(text: "Text") -> None:
    text.set_parse_math(False)
    text.set_usetex(False)
