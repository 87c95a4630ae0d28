"""The upper part of a panel, which stacks a query and its nearest matches in horizontal lanes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..kernels.layout import Array
from .content import Panel
from .page import COLOURS, LEFT_MARGIN, WIDTH, Page, scale_to_unit_height, set_title, show_literally

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CAPTION_WIDTH = 3.5
_PREFERRED_LANES = 24  # over all the channels of a panel
_MIN_MATCHES = 3
_TIME_UNITS = ((86400, "days"), (3600, "hours"), (60, "minutes"))
_MIN_UNITS_PER_AXIS = 5


def most_matches(channels: int) -> int:
    """Return how many matches to draw under a query. Each match takes one lane per channel."""
    fitting = _PREFERRED_LANES // channels - 1
    return max(_MIN_MATCHES, min(len(COLOURS), fitting))


def draw_lanes(page: Page, panel: Panel) -> None:
    """Draw one set of axes per channel, with a lane for each curve.

    Behind each match, its query or its partner is drawn in grey.
    """
    lanes, channels, length = panel.curves.shape
    if panel.partners is None:
        first_match_lane = 1
        backgrounds = panel.curves[[0] * lanes]
        labels = ["query", *map(str, range(1, lanes))]
        colours = ["black", *COLOURS]
    else:
        first_match_lane = 0
        backgrounds = panel.partners
        labels = [str(lane + 1) for lane in range(lanes)]
        colours = list(COLOURS)
    lane_height = min(0.8, max(0.35, 5.0 / (lanes * channels)))
    positions, unit = _horizontal_axis(length, panel.sample_seconds)
    page.used_height += 0.45
    for channel, name in enumerate(panel.channel_names):
        axes = page.add_axes(LEFT_MARGIN, WIDTH - LEFT_MARGIN - _CAPTION_WIDTH, lanes * lane_height)
        page.used_height += lanes * lane_height + 0.12
        both = np.stack([panel.curves, backgrounds])[:, :, channel]
        curves, greys = 0.92 * scale_to_unit_height(both)
        for lane, colour in enumerate(colours[:lanes]):
            if lane >= first_match_lane:
                axes.plot(positions, greys[lane] - lane, color="0.8", linewidth=0.9)
            axes.plot(positions, curves[lane] - lane, color=colour, linewidth=1, label=labels[lane])
        axes.set(xlim=(0, positions[-1]), ylim=(0.45 - lanes, 0.55))
        axes.set_yticks(-np.arange(lanes), labels)
        axes.set_ylabel(name, fontsize=8)
        axes.tick_params(left=False, labelbottom=channel == channels - 1)
        if channel == 0:
            set_title(axes, panel.title, 11)
            _draw_captions(axes, panel.captions, first_match_lane)
    axes.set_xlabel(unit, fontsize=9)
    page.used_height += 0.4


def _draw_captions(axes: "Axes", captions: Sequence[str], first_lane: int) -> None:
    """Write each caption to the right of its lane, after a bar in the colour of its match."""
    outside: dict[str, Any] = {"transform": axes.get_yaxis_transform(), "clip_on": False}
    for lane, (caption, colour) in enumerate(zip(captions, COLOURS, strict=False), first_lane):
        axes.vlines(1.012, -lane - 0.38, -lane + 0.38, colour, linewidth=2.5, **outside)
        show_literally(axes.text(1.022, -lane, caption, size=7.5, va="center", **outside))


def _horizontal_axis(length: int, sample_seconds: float | None) -> tuple[Array, str]:
    """Return the horizontal coordinate of each point, and the name of its unit."""
    if sample_seconds is None:
        return np.arange(length), "position"
    seconds = np.arange(length) * sample_seconds
    for unit_seconds, unit in _TIME_UNITS:
        if seconds[-1] >= _MIN_UNITS_PER_AXIS * unit_seconds:
            return seconds / unit_seconds, unit
    return seconds, "seconds"
