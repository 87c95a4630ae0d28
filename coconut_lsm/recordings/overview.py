"""Where a picture shows the matches in recordings. It reads only what is stored, never a gap."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .. import plot
from ..kernels import spans
from ..kernels.layout import OFFSET_BITS, OFFSET_MASK, Array, Columns
from ..results.source import PictureSource
from ..storage.run import LiveRun
from . import strips
from .view import RecordingView

_BINS, _PIECE_VALUES, _MOST_STRETCHES = 1500, 1 << 20, 4
_LEAST_SPAN = np.timedelta64(10, "ms")  # that an axis of dates can resolve

TimesAt = Callable[[Array], Array]  # the datetime64 of samples, from their ids


class RecordingPictureSource(PictureSource):
    """Reads windows, and overviews of the recordings that hold them."""

    view: RecordingView

    def values(self, hits: Columns, length: int, channels: list[int] | None) -> list[Array]:
        places = zip((hits["id"] >> OFFSET_BITS).tolist(), hits["offset"].tolist(), strict=True)
        chosen = channels or slice(None)
        windows = [self.view.samples(number, at, at + length)[chosen] for number, at in places]
        if any(np.isnan(window).any() for window in windows):  # Expired samples read as NaN.
            raise KeyError
        return windows

    def tracks(
        self, hits: Columns, channel: int
    ) -> tuple[list[plot.Track], plot.OtherRecordings | None]:
        recordings = recordings_by_rank(hits)
        tracks = [
            track(self.view.runs, self.view.times_at, hits, ranks, channel)
            for recording in range(plot.MOST_OUTLINES)
            if len(ranks := np.flatnonzero(recordings == recording))
        ]
        rest = np.flatnonzero(recordings >= plot.MOST_OUTLINES)
        if not len(rest):
            return tracks, None
        return tracks, elsewhere(hits, rest, recordings[rest] - plot.MOST_OUTLINES)

    def sample_seconds(self, ids: Array, length: int) -> float | None:
        return sample_seconds(self.view.times_at, ids, length)


def recordings_by_rank(hits: Columns) -> Array:
    """For each hit, the rank of its recording, which goes by that recording's best hit."""
    _, best, which = np.unique(hits["id"] >> OFFSET_BITS, return_index=True, return_inverse=True)
    return np.asarray(np.argsort(np.argsort(best))[which])


def track(
    runs: Sequence[LiveRun], times_at: TimesAt, hits: Columns, ranks: Array, channel: int
) -> plot.Track:
    """For the hits of these ranks, which share a recording. Raises KeyError if one is gone."""
    ids = hits["id"][ranks]
    whole = (ids[0] & ~OFFSET_MASK) + np.array([[0, OFFSET_MASK]])
    each = [spans.overlaps(whole, strips.ids_of(live.strips))[0] for live in runs]
    stored = spans.united(np.concatenate([spans.NONE, *each]))
    if not spans.contain(stored, ids).all():
        raise KeyError
    parts = _parted(stored)
    binned = [_binned(runs, part, channel) for part in parts]
    marked = np.unique(np.concatenate([ids, *(firsts for firsts, _, _ in binned)]))
    times = times_at(marked)
    # A time for each sample implies no order, and some samples may have none.
    timed = (times[1:] >= times[:-1]).all() and times[-1] - times[0] >= _LEAST_SPAN
    places = times if timed else marked & OFFSET_MASK
    stretches = []
    for firsts, low, high in binned:
        here = (ids >= firsts[0]) & (ids <= firsts[-1])
        bins, found = (places[np.searchsorted(marked, some)] for some in (firsts, ids[here]))
        stretches.append(plot.Stretch(bins, low, high, ranks[here], found))
    title = f"{plot.format_match_count(len(ids))} in {plot.quoted(hits['recording'][ranks[0]])}"
    if runs[0].run.summarizer.shape.channels > 1:
        title += f", channel {channel}"
    if timed:
        title += f", from {plot.format_utc(times[0])} to {plot.format_utc(times[-1])} UTC"
    else:
        title += f", by offset: {spans.size(stored):,} samples"
    return plot.Track(title + "; long gaps are cut out" * (len(parts) > 1), stretches)


def elsewhere(hits: Columns, ranks: Array, recordings: Array) -> plot.OtherRecordings:
    """`recordings` numbers those of the hits of these ranks, from 0."""
    names = hits["recording"][ranks[np.unique(recordings, return_index=True)[1]]]
    times = hits["time"][ranks] if "time" in hits else None
    timed = times is not None and (not (span := np.ptp(times)) or span >= _LEAST_SPAN)
    places = hits["time" if timed else "offset"][ranks]
    return plot.OtherRecordings([plot.quoted(name) for name in names], recordings, ranks, places)


def sample_seconds(times_at: TimesAt, ids: Array, length: int) -> float | None:
    """The time from one sample to the next, if it is the same throughout all these windows."""
    times = times_at(spans.members(ids, np.full(len(ids), length))).reshape(-1, length)
    steps = np.diff(times) / np.timedelta64(1, "s")
    even = steps.size and steps.min() > 0 and steps.max() <= 1.01 * steps.min()
    return float(steps.mean()) if even else None


def _parted(stored: Array) -> list[Array]:
    """Cut spans of ids at the longest gaps, if those are longer than all that is stored."""
    gaps = stored[1:, 0] - stored[:-1, 1]
    longest = np.argsort(-gaps, kind="stable")[: _MOST_STRETCHES - 1]
    return np.split(stored, np.sort(longest[gaps[longest] > spans.size(stored)]) + 1)


def _binned(runs: Sequence[LiveRun], stored: Array, channel: int) -> tuple[Array, Array, Array]:
    """The first stored id from each bin on, then the last id; and each bin's least and greatest."""
    begin, end = stored[0, 0], stored[-1, 1]
    edges = begin + np.unique(np.arange(_BINS + 1) * (end - begin) // _BINS)
    # The span that has each edge, or comes next; and where that is, with the gaps closed up.
    first, _, place = strips.packed(stored)[np.searchsorted(stored[:, 1], edges[:-1], "right")].T
    firsts = np.maximum(first, edges[:-1])
    closed_up = np.append(place + firsts - first, spans.size(stored))
    return np.append(firsts, end - 1), *plot.outline(_pieces(runs, stored, channel), closed_up)


def _pieces(runs: Sequence[LiveRun], stored: Array, channel: int) -> Iterator[Array]:
    """One channel's samples at these ids, with the gaps closed up."""
    channels = runs[0].run.summarizer.shape.channels
    first, count, place = strips.packed(stored).T
    places, step = spans.of_counts(place, count), max(1, _PIECE_VALUES // channels)
    for start in range(0, spans.size(stored), step):
        part, which = spans.overlaps(places, np.array([[start, start + step]]))
        out = np.empty((spans.size(part), channels))
        strips.copy(runs, "samples", strips.packed(part + (first - place)[which, None]), out)
        yield out[:, channel]
