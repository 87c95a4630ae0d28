"""Private: draws pictures of queries and their matches from plain arrays. It needs matplotlib."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..errors import InputError
from .content import (
    MOST_CHANNELS,
    MOST_OUTLINES,
    MOST_QUERIES,
    OtherRecordings,
    Panel,
    Stretch,
    Track,
    format_match_count,
    format_utc,
    outline,
    quoted,
)
from .lanes import draw_lanes, most_matches
from .page import Page
from .tracks import draw_other_recordings, draw_track

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "MOST_CHANNELS",
    "MOST_OUTLINES",
    "MOST_QUERIES",
    "OtherRecordings",
    "Panel",
    "Stretch",
    "Track",
    "check",
    "draw",
    "format_match_count",
    "format_utc",
    "most_matches",
    "outline",
    "quoted",
]


def draw(panels: Sequence[Panel], path: str | None = None) -> "Figure":
    """Draw the panels one above another, and save the figure to `path`.

    Without a path, the figure is made through pyplot, so that the caller can show it.
    """
    page = Page(_new_figure(path))
    for panel in panels:
        draw_lanes(page, panel)
        for track in panel.tracks:
            draw_track(page, track, panel)
        if panel.other_recordings:
            draw_other_recordings(page, panel.other_recordings, len(panel.captions))
    page.finish()
    if path is not None:
        page.figure.savefig(path, dpi=120)
    return page.figure


def check(path: str | None) -> None:
    """Raise an error if matplotlib is missing, or if it cannot save a picture under this name."""
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise ImportError('pictures need matplotlib. In the clone: pip install ".[plot]"') from None
    # The pgf format is excluded, because it passes all text, including users' labels, to TeX.
    suffixes = FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"}
    if path is not None and os.path.splitext(path)[1][1:].lower() not in suffixes:
        raise InputError(f"{path} does not name a kind of picture. End it in .png, .svg or .pdf.")


def _new_figure(path: str | None) -> "Figure":
    check(path)
    if path is None:
        from matplotlib import pyplot

        return pyplot.figure()
    from matplotlib.figure import Figure

    return Figure()
