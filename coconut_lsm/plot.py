"""Private: pictures of queries and their matches, from plain arrays. Needs matplotlib."""

import datetime
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .errors import InputError
from .kernels.layout import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text

MOST_QUERIES, MOST_CHANNELS, MOST_OUTLINES = 4, 12, 4
_COLOURS = (
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7",
    "#56b4e9", "#7b52ab", "#8c6d31", "#9aa000", "#c2185b",
)  # fmt: skip
_MOST_NAMED = 16  # of the recordings that have no outline
_TIME_UNITS = ((86400, "days"), (3600, "hours"), (60, "minutes"))
_WIDTH, _MARGIN, _CAPTION_WIDTH = 11.0, 0.95, 3.5  # inches, as are all sizes below


@dataclass(frozen=True)
class Stretch:
    """Part of a recording, in bins, and the matches in it. Places are offsets or datetime64."""

    places: Array  # of each bin's first sample, and then of the last sample
    low: Array  # of each bin; NaN if it is all gap
    high: Array
    ranks: Array  # from 0
    match_places: Array


@dataclass(frozen=True)
class Track:
    """The outline of one channel of a recording. Long gaps lie between its stretches."""

    title: str
    stretches: Sequence[Stretch]


@dataclass(frozen=True)
class Elsewhere:
    """The matches in recordings that have no track."""

    names: Sequence[str]
    recordings: Array  # for each match, its place in `names`
    ranks: Array
    places: Array  # offsets or datetime64


@dataclass(frozen=True)
class Panel:
    """One query, its nearest matches, and where all its matches lie; or the same for pairs."""

    title: str
    curves: Array  # (the query and then each match, channels, length)
    captions: Sequence[str]  # for each match in `curves`
    channel_names: Sequence[str]
    sample_seconds: float | None  # from one point to the next
    score_name: str
    scores: Array  # of every match, by rank
    tracks: Sequence[Track] = ()
    elsewhere: Elsewhere | None = None
    # For pairs, which have no query: what is drawn behind each of `curves`.
    partners: Array | None = None


def most_matches(channels: int) -> int:
    """How many are drawn under a query. Each takes a lane in every channel's row."""
    return max(3, min(len(_COLOURS), 24 // channels - 1))


def quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")


def counted(matches: int) -> str:
    return f"{matches:,} match{'es' * (matches != 1)}"


def utc(time: np.datetime64) -> str:
    return str(time.astype("datetime64[ms]")).replace("T", " ").removesuffix(".000")


def outline(pieces: Iterable[Array], edges: Array) -> tuple[Array, Array]:
    """The least and greatest value between each two edges of a signal that comes in pieces.

    A bin that is empty, or all NaN, gives NaN.
    """
    low, high = np.full((2, len(edges) - 1), np.nan)
    start = 0
    for piece in pieces:
        cuts = np.clip(edges - start, 0, len(piece))
        bins = np.flatnonzero(np.diff(cuts))
        low[bins] = np.fmin(low[bins], np.fmin.reduceat(piece, cuts[bins]))
        high[bins] = np.fmax(high[bins], np.fmax.reduceat(piece, cuts[bins]))
        start += len(piece)
    return low, high


def draw(panels: Sequence[Panel], path: str | None = None) -> "Figure":
    """Draw the panels one above another. With no path to save to, pyplot gets the figure."""
    page = _Page(_figure(path))
    for panel in panels:
        _draw_matches(page, panel)
        for track in panel.tracks:
            _draw_track(page, track, panel)
        if panel.elsewhere:
            _draw_elsewhere(page, panel.elsewhere, len(panel.captions))
    page.finish()
    if path is not None:
        page.figure.savefig(path, dpi=120)
    return page.figure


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


def _figure(path: str | None) -> "Figure":
    check(path)
    if path is None:
        from matplotlib import pyplot

        return pyplot.figure()
    from matplotlib.figure import Figure

    return Figure()


class _Page:
    """Lays axes out from the top down. The figure is as tall as they need."""

    def __init__(self, figure: "Figure") -> None:
        figure.set_layout_engine("none")
        self.figure, self.top = figure, 0.0
        self._boxes: list[tuple[Axes, float, float, float, float]] = []

    def axes(self, left: float, width: float, height: float, below: float = 0) -> "Axes":
        axes = self.figure.add_axes((0, 0, 1, 1))
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
        axes.xaxis.get_offset_text().set_fontsize(8)
        self._boxes.append((axes, left, self.top + below + height, width, height))
        return axes

    def finish(self) -> None:
        self.figure.set_size_inches(_WIDTH, self.top)
        for axes, left, bottom, width, height in self._boxes:
            box = left / _WIDTH, 1 - bottom / self.top, width / _WIDTH, height / self.top
            axes.set_position(box)


def _draw_matches(page: _Page, panel: Panel) -> None:
    """A row for each channel. In it each match has a lane, with its query or partner behind it."""
    lanes, channels, length = panel.curves.shape
    queries = int(panel.partners is None)  # the lanes above the first match
    behind = panel.curves[[0] * lanes] if panel.partners is None else panel.partners
    labels = [str(lane or "query") for lane in range(1 - queries, 1 - queries + lanes)]
    lane_height = min(0.8, max(0.35, 5.0 / (lanes * channels)))
    positions, unit = _along_query(length, panel.sample_seconds)
    page.top += 0.45
    for channel, name in enumerate(panel.channel_names):
        axes = page.axes(_MARGIN, _WIDTH - _MARGIN - _CAPTION_WIDTH, lanes * lane_height)
        page.top += lanes * lane_height + 0.12
        curves, greys = 0.92 * _centred(np.stack([panel.curves, behind])[:, :, channel])
        for lane, colour in enumerate(("black", *_COLOURS)[1 - queries :][:lanes]):
            if lane >= queries:
                axes.plot(positions, greys[lane] - lane, color="0.8", linewidth=0.9)
            axes.plot(positions, curves[lane] - lane, color=colour, linewidth=1, label=labels[lane])
        axes.set(xlim=(0, positions[-1]), ylim=(0.45 - lanes, 0.55))
        axes.set_yticks(-np.arange(lanes), labels)
        axes.set_ylabel(name, fontsize=8)
        axes.tick_params(left=False, labelbottom=channel == channels - 1)
        if channel == 0:
            _title(axes, panel.title, 11)
            _captions(axes, panel.captions, queries)
    axes.set_xlabel(unit, fontsize=9)
    page.top += 0.4


def _captions(axes: "Axes", captions: Sequence[str], first_lane: int) -> None:
    beside: dict[str, Any] = {"transform": axes.get_yaxis_transform(), "clip_on": False}
    for lane, (caption, colour) in enumerate(zip(captions, _COLOURS, strict=False), first_lane):
        axes.vlines(1.012, -lane - 0.38, -lane + 0.38, colour, linewidth=2.5, **beside)
        _as_written(axes.text(1.022, -lane, caption, size=7.5, va="center", **beside))


def _centred(values: Array) -> Array:
    """Scaled together into -0.5 to 0.5. Halving keeps the range of huge values finite."""
    low, high = (side.reduce(values, None) / 2 for side in (np.fmin, np.fmax))
    return np.asarray((values / 2 - low) / (high - low) - 0.5 if high > low else values * 0)


def _along_query(length: int, sample_seconds: float | None) -> tuple[Array, str]:
    if sample_seconds is None:
        return np.arange(length), "position"
    seconds = np.arange(length) * sample_seconds
    size, unit = next((u for u in _TIME_UNITS if seconds[-1] >= 5 * u[0]), (1, "seconds"))
    return seconds / size, unit


def _draw_track(page: _Page, track: Track, panel: Panel) -> None:
    """Each stretch's outline, and below it a dot for every match, as high as its score."""
    spans = np.array([np.ptp(_numbers(stretch.places)) for stretch in track.stretches], float)
    shares = np.maximum(spans / (spans.sum() or 1), 0.3)
    between, left = 0.45, _MARGIN
    widths = shares / shares.sum() * (_WIDTH - _MARGIN - 0.4 - between * (len(spans) - 1))
    # One stroke down and up each bin: a short signal is its own line, and a long one a band.
    strokes = [np.column_stack([one.low, one.high]).ravel() for one in track.stretches]
    ends = np.cumsum([len(one) for one in strokes])
    strokes = np.split(_centred(np.concatenate(strokes)), ends[:-1])
    page.top += 0.3
    for stretch, heights, width in zip(track.stretches, strokes, widths, strict=True):
        signal, dots = page.axes(left, width, 0.8), page.axes(left, width, 0.6, below=0.85)
        places, found = _numbers(stretch.places), _numbers(stretch.match_places)
        signal.plot(places[:-1].repeat(2), heights, color="0.62", linewidth=0.6)
        signal.set(xticks=[], yticks=[], ylim=(-0.55, 0.55))
        signal.spines[:].set_visible(False)
        _dots(dots, found, panel.scores[stretch.ranks], stretch.ranks, len(panel.captions))
        _flags(signal, found, stretch.ranks, len(panel.captions), places)
        _place_axis(dots, stretch.places, width)
        signal.set_xlim(dots.get_xlim())
        low, high = panel.scores.min(), panel.scores.max()
        low = min(low, high - abs(high) / 1000)  # or equal scores would show their rounding
        room = 0.15 * (high - low) or 1
        dots.set_ylim((high + room, low - room)[:: 1 if panel.score_name == "distance" else -1])
        dots.locator_params(axis="y", nbins=3)
        dots.ticklabel_format(axis="y", useOffset=False)
        if stretch is track.stretches[0]:
            _title(signal, track.title, 9)
            dots.set_ylabel(panel.score_name, fontsize=8)
        else:
            dots.tick_params(labelleft=False)
        left += width + between
    page.top += 1.9


def _flags(axes: "Axes", found: Array, ranks: Array, drawn: int, places: Array) -> None:
    """Flag the matches that are drawn above. Flags that are close take turns at four heights."""
    before, level, near = -np.inf, 0, np.ptp(places) / 35
    for place, rank in sorted(zip(found[ranks < drawn], ranks[ranks < drawn], strict=True)):
        level, before = (level + 1) % 4 if place - before < near else 0, place
        box = {"boxstyle": "round,pad=0.2", "color": _COLOURS[rank]}
        style: dict[str, Any] = {"color": "white", "size": 8, "weight": "bold", "bbox": box}
        axes.axvline(place, color=_COLOURS[rank], linewidth=1, zorder=1)
        axes.text(place, 0.42 - 0.28 * level, str(rank + 1), ha="center", va="center", **style)


def _draw_elsewhere(page: _Page, rest: Elsewhere, drawn: int) -> None:
    count = len(rest.names)
    named = count <= _MOST_NAMED
    left = max(_MARGIN, 0.2 + 0.075 * max(map(len, rest.names))) if named else _MARGIN
    height, width = 0.2 + 0.16 * min(count, _MOST_NAMED), _WIDTH - left - 0.4
    page.top += 0.3
    axes = page.axes(left, width, height)
    page.top += height + 0.45
    _dots(axes, _numbers(rest.places), rest.recordings, rest.ranks, drawn)
    _place_axis(axes, rest.places, width)
    axes.set_ylim(count - 0.5 + count / 50, -0.5 - count / 50)
    axes.set_yticks(range(count * named), rest.names if named else [])
    for text in axes.get_yticklabels():
        _as_written(text)
    others = f"{count:,} other recordings, a line each" if count > 1 else "one other recording"
    _title(axes, f"{counted(len(rest.ranks))} in {others}", 9)


def _dots(axes: "Axes", places: Array, heights: Array, ranks: Array, drawn: int) -> None:
    """Those of the matches that are drawn above have their colours."""
    above, size = ranks < drawn, 4.0 if len(ranks) < 300 else 2.0
    rest = places[~above], heights[~above]
    axes.plot(*rest, "o", color="0.25", ms=size, mew=0, rasterized=len(ranks) > 10_000)
    for place, height, rank in zip(places[above], heights[above], ranks[above], strict=True):
        axes.plot(place, height, "o", color=_COLOURS[rank], ms=6, mew=0, clip_on=False)


def _numbers(places: Array) -> Array:
    from matplotlib import dates

    convert: Callable[[Array], Array] = dates.date2num
    return convert(places) if places.dtype.kind == "M" else places


def _place_axis(axes: "Axes", places: Array, width: float) -> None:
    from matplotlib import dates, ticker

    timed, numbers, most = places.dtype.kind == "M", _numbers(places), max(3, int(width * 1.1))
    room = np.ptp(numbers) / 200 or (1 / 86400 if timed else 1)
    axes.set_xlim(numbers.min() - room, numbers.max() + room)
    if timed:
        untyped: Any = dates
        zone = datetime.timezone.utc
        locator = untyped.AutoDateLocator(zone, minticks=max(2, most // 3), maxticks=most + 3)
        axes.xaxis.set_major_locator(locator)
        low, high = axes.get_xlim()
        inside = [tick for tick in locator() if low <= tick <= high]
        if len(inside) > (room_for := max(2, int(width / 0.75))):  # or their labels would overlap
            axes.set_xticks(inside[:: -(-len(inside) // room_for)])
        # For ticks that are years, months, days, hours, minutes and seconds apart.
        ticks = ["%Y", "%b", "%d", "%H:%M", "%H:%M", "%H:%M:%S.%f"]
        firsts = ["", "%Y", "%b", "%b %d", "%H:%M", "%H:%M:%S.%f"]
        corner = ["UTC", "%Y UTC", "%Y-%m UTC", *["%Y-%m-%d UTC"] * 3]
        formatter = untyped.ConciseDateFormatter(locator, zone, ticks, corner, firsts)
        axes.xaxis.set_major_formatter(formatter)
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(most - 1, integer=True))
        axes.xaxis.set_major_formatter("{x:,.0f}")


def _title(axes: "Axes", title: str, size: int) -> None:
    _as_written(axes.set_title(title, loc="left", fontsize=size))


def _as_written(text: "Text") -> None:
    text.set_parse_math(False)
    text.set_usetex(False)
