"""The layout and the style that all parts of a picture share. Sizes are in inches."""

from typing import TYPE_CHECKING

import numpy as np

from ..kernels.layout import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text

WIDTH = 11.0
LEFT_MARGIN = 0.95
# The colours of the matches, by rank.
COLOURS = (
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7",
    "#56b4e9", "#7b52ab", "#8c6d31", "#9aa000", "#c2185b",
)  # fmt: skip


class Page:
    """Lays out axes from the top down, and makes the figure as tall as they need.

    `used_height` is the distance from the top of the figure to the free space. Callers increase it
    after they add axes.
    """

    def __init__(self, figure: "Figure") -> None:
        figure.set_layout_engine("none")
        self.figure = figure
        self.used_height = 0.0
        self._boxes: list[tuple[Axes, float, float, float, float]] = []

    def add_axes(self, left: float, width: float, height: float, below: float = 0) -> "Axes":
        """Add axes whose top edge lies `below` the start of the free space."""
        axes = self.figure.add_axes((0, 0, 1, 1))
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
        axes.xaxis.get_offset_text().set_fontsize(8)
        bottom = self.used_height + below + height
        self._boxes.append((axes, left, bottom, width, height))
        return axes

    def finish(self) -> None:
        """Size the figure and position its axes, which matplotlib measures in fractions of it."""
        total = self.used_height
        self.figure.set_size_inches(WIDTH, total)
        for axes, left, bottom, width, height in self._boxes:
            axes.set_position((left / WIDTH, 1 - bottom / total, width / WIDTH, height / total))


def scale_to_unit_height(values: Array) -> Array:
    """Map all the values into the range -0.5 to 0.5, with one offset and one factor."""
    # Values are halved first, because the difference of two huge values could overflow.
    low = np.fmin.reduce(values, None) / 2
    high = np.fmax.reduce(values, None) / 2
    if high > low:
        return np.asarray((values / 2 - low) / (high - low) - 0.5)
    return np.asarray(values * 0)


def set_title(axes: "Axes", title: str, size: int) -> None:
    show_literally(axes.set_title(title, loc="left", fontsize=size))


def show_literally(text: "Text") -> None:
    """Stop matplotlib from reading a user's text as mathematics or as TeX."""
    text.set_parse_math(False)
    text.set_usetex(False)
