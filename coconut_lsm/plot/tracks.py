"""The lower part of a panel, which marks where in the recordings every match lies.

In this module, `in_lanes` is the number of matches that the upper part draws. They are the matches
with the lowest ranks, and they keep their colours here.
"""

import datetime
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..kernels.layout import Array
from .content import OtherRecordings, Panel, Track, format_match_count
from .page import COLOURS, LEFT_MARGIN, WIDTH, Page, scale_to_unit_height, set_title, show_literally

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RIGHT_MARGIN = 0.4
_STRETCH_SPACING = 0.45
_MIN_STRETCH_SHARE = 0.3  # of a track's width, before the shares are scaled to add up to 1
_FLAG_HEIGHTS = 4
_FLAGS_PER_STRETCH = 35  # About this many flags fit side by side.
_MAX_NAMED_RECORDINGS = 16  # With more recordings than this, their lines are not labelled.
_MIN_SMALL_DOTS = 300  # From this many matches on, the dots are drawn smaller.
_MAX_VECTOR_DOTS = 10_000  # More dots than this are rasterised.
_DATE_LABEL_WIDTH = 0.75
_SECOND_IN_DAYS = 1 / 86400  # matplotlib counts dates in days.

# Each list has the formats for ticks that are years, months, days, hours, minutes and seconds
# apart. They label an ordinary tick, a tick that begins the next larger unit, and the axis.
_TICK_FORMATS = ["%Y", "%b", "%d", "%H:%M", "%H:%M", "%H:%M:%S.%f"]
_FIRST_TICK_FORMATS = ["", "%Y", "%b", "%b %d", "%H:%M", "%H:%M:%S.%f"]
_AXIS_FORMATS = ["UTC", "%Y UTC", "%Y-%m UTC", *["%Y-%m-%d UTC"] * 3]


def draw_track(page: Page, track: Track, panel: Panel) -> None:
    """Draw the outline of each stretch, and below it a dot per match that shows its score."""
    in_lanes = len(panel.captions)
    left = LEFT_MARGIN
    page.used_height += 0.3
    for stretch, heights, width in zip(
        track.stretches, _outline_heights(track), _stretch_widths(track), strict=True
    ):
        signal_axes = page.add_axes(left, width, 0.8)
        dot_axes = page.add_axes(left, width, 0.6, below=0.85)
        bins = _coordinates(stretch.bin_positions)
        matches = _coordinates(stretch.match_positions)
        signal_axes.plot(bins[:-1].repeat(2), heights, color="0.62", linewidth=0.6)
        signal_axes.set(xticks=[], yticks=[], ylim=(-0.55, 0.55))
        signal_axes.spines[:].set_visible(False)
        _draw_dots(dot_axes, matches, panel.scores[stretch.ranks], stretch.ranks, in_lanes)
        _draw_flags(signal_axes, matches, stretch.ranks, in_lanes, np.ptp(bins))
        _set_position_axis(dot_axes, stretch.bin_positions, width)
        signal_axes.set_xlim(dot_axes.get_xlim())
        _set_score_axis(dot_axes, panel)
        if stretch is track.stretches[0]:
            set_title(signal_axes, track.title, 9)
            dot_axes.set_ylabel(panel.score_name, fontsize=8)
        else:
            dot_axes.tick_params(labelleft=False)
        left += width + _STRETCH_SPACING
    page.used_height += 1.9


def draw_other_recordings(page: Page, matches: OtherRecordings, in_lanes: int) -> None:
    """Draw one line of dots for each recording that has matches but no track."""
    count = len(matches.names)
    names = matches.names if count <= _MAX_NAMED_RECORDINGS else []
    left = max(LEFT_MARGIN, 0.2 + 0.075 * max(map(len, names), default=0))
    width = WIDTH - left - _RIGHT_MARGIN
    height = 0.2 + 0.16 * min(count, _MAX_NAMED_RECORDINGS)
    page.used_height += 0.3
    axes = page.add_axes(left, width, height)
    page.used_height += height + 0.45
    _draw_dots(axes, _coordinates(matches.positions), matches.recordings, matches.ranks, in_lanes)
    _set_position_axis(axes, matches.positions, width)
    axes.set_ylim(count - 0.5 + count / 50, -0.5 - count / 50)
    axes.set_yticks(range(len(names)), names)
    for text in axes.get_yticklabels():
        show_literally(text)
    others = f"{count:,} other recordings, a line each" if count > 1 else "one other recording"
    set_title(axes, f"{format_match_count(len(matches.ranks))} in {others}", 9)


def _stretch_widths(track: Track) -> Array:
    """Share the width of the page among the stretches, roughly by their lengths."""
    lengths = np.array([np.ptp(_coordinates(one.bin_positions)) for one in track.stretches], float)
    shares = np.maximum(lengths / (lengths.sum() or 1), _MIN_STRETCH_SHARE)
    available = WIDTH - LEFT_MARGIN - _RIGHT_MARGIN - _STRETCH_SPACING * (len(lengths) - 1)
    return np.asarray(shares / shares.sum() * available)


def _outline_heights(track: Track) -> list[Array]:
    """Return, for each stretch, a line that visits the minimum and the maximum of every bin.

    A short signal then appears as itself, and a long one as a band. The stretches share one scale.
    """
    lines = [np.column_stack([one.low, one.high]).ravel() for one in track.stretches]
    ends = np.cumsum([len(line) for line in lines])
    return np.split(scale_to_unit_height(np.concatenate(lines)), ends[:-1])


def _draw_flags(axes: "Axes", xs: Array, ranks: Array, in_lanes: int, x_range: float) -> None:
    """Put a numbered flag on each match that has a lane. Flags that would touch are staggered."""
    flagged = ranks < in_lanes
    flag_width = x_range / _FLAGS_PER_STRETCH
    previous_x = -np.inf
    row = 0
    for x, rank in sorted(zip(xs[flagged], ranks[flagged], strict=True)):
        row = (row + 1) % _FLAG_HEIGHTS if x - previous_x < flag_width else 0
        previous_x = x
        box = {"boxstyle": "round,pad=0.2", "color": COLOURS[rank]}
        style: dict[str, Any] = {"color": "white", "size": 8, "weight": "bold", "bbox": box}
        axes.axvline(x, color=COLOURS[rank], linewidth=1, zorder=1)
        axes.text(x, 0.42 - 0.28 * row, str(rank + 1), ha="center", va="center", **style)


def _draw_dots(axes: "Axes", xs: Array, ys: Array, ranks: Array, in_lanes: int) -> None:
    """Draw a dot for each match: in its colour if it has a lane, and otherwise in grey."""
    coloured = ranks < in_lanes
    size = 4.0 if len(ranks) < _MIN_SMALL_DOTS else 2.0
    rasterized = len(ranks) > _MAX_VECTOR_DOTS
    axes.plot(
        xs[~coloured], ys[~coloured], "o", color="0.25", ms=size, mew=0, rasterized=rasterized
    )
    for x, y, rank in zip(xs[coloured], ys[coloured], ranks[coloured], strict=True):
        axes.plot(x, y, "o", color=COLOURS[rank], ms=6, mew=0, clip_on=False)


def _set_score_axis(axes: "Axes", panel: Panel) -> None:
    """Fit the vertical axis to all the scores of the panel, with the best at the top."""
    high = panel.scores.max()
    # The axis keeps a minimum range, or else it would magnify the rounding errors of equal scores.
    low = min(panel.scores.min(), high - abs(high) / 1000)
    padding = 0.15 * (high - low) or 1
    if panel.score_name == "distance":
        axes.set_ylim(high + padding, low - padding)
    else:
        axes.set_ylim(low - padding, high + padding)
    axes.locator_params(axis="y", nbins=3)
    axes.ticklabel_format(axis="y", useOffset=False)


def _coordinates(positions: Array) -> Array:
    """Convert offsets or dates to the numbers that matplotlib plots."""
    from matplotlib import dates

    date_to_number: Callable[[Array], Array] = dates.date2num
    return date_to_number(positions) if positions.dtype.kind == "M" else positions


def _set_position_axis(axes: "Axes", positions: Array, width: float) -> None:
    """Fit the horizontal axis to some offsets or dates, with as many ticks as its width allows."""
    from matplotlib import ticker

    are_dates = positions.dtype.kind == "M"
    xs = _coordinates(positions)
    max_ticks = max(3, int(width * 1.1))
    padding = np.ptp(xs) / 200 or (_SECOND_IN_DAYS if are_dates else 1)
    axes.set_xlim(xs.min() - padding, xs.max() + padding)
    if are_dates:
        _set_date_ticks(axes, max_ticks, width)
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(max_ticks - 1, integer=True))
        axes.xaxis.set_major_formatter("{x:,.0f}")


def _set_date_ticks(axes: "Axes", max_ticks: int, width: float) -> None:
    import matplotlib.dates

    dates: Any = matplotlib.dates  # The module has no type annotations.
    zone = datetime.timezone.utc
    locator = dates.AutoDateLocator(zone, minticks=max(2, max_ticks // 3), maxticks=max_ticks + 3)
    axes.xaxis.set_major_locator(locator)
    low, high = axes.get_xlim()
    ticks = [tick for tick in locator() if low <= tick <= high]
    max_labels = max(2, int(width / _DATE_LABEL_WIDTH))
    if len(ticks) > max_labels:
        # The labels would overlap, so only some of the ticks are kept.
        axes.set_xticks(ticks[:: math.ceil(len(ticks) / max_labels)])
    axes.xaxis.set_major_formatter(
        dates.ConciseDateFormatter(locator, zone, _TICK_FORMATS, _AXIS_FORMATS, _FIRST_TICK_FORMATS)
    )
