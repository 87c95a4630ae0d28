"""Reads what a picture shows of recordings: the matching windows, and outlines around them.

Only stored samples are read, so a long gap costs nothing.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from .. import plot
from ..kernels import spans
from ..kernels.layout import OFFSET_BITS, OFFSET_MASK, Array, Columns
from ..results.source import PictureSource
from ..storage.run import LiveRun
from . import extents
from .view import RecordingView

_BINS_PER_STRETCH = 1500
_MAX_STRETCHES = 4
_VALUES_PER_READ = 1 << 20
_MIN_DATE_RANGE = np.timedelta64(10, "ms")  # An axis of dates cannot resolve less than this.
_MAX_PERIOD_RATIO = 1.01  # Samples count as evenly spaced if their intervals differ by no more.


class RecordingPictureSource(PictureSource):
    """Reads windows, and outlines of the recordings that hold them."""

    view: RecordingView

    def values(self, hits: Columns, length: int, channels: list[int] | None) -> list[Array]:
        starts = zip((hits["id"] >> OFFSET_BITS).tolist(), hits["offset"].tolist(), strict=True)
        chosen = channels or slice(None)
        windows = [self.view.samples(number, at, at + length)[chosen] for number, at in starts]
        if any(np.isnan(window).any() for window in windows):  # Expired samples read as NaN.
            raise KeyError
        return windows

    def tracks(
        self, hits: Columns, channel: int
    ) -> tuple[list[plot.Track], plot.OtherRecordings | None]:
        recording_ranks = _rank_recordings(hits)
        tracks = []
        for recording_rank in range(plot.MOST_OUTLINES):
            ranks = np.flatnonzero(recording_ranks == recording_rank)
            if len(ranks):
                tracks.append(_track(self.view, hits, ranks, channel))
        rest = np.flatnonzero(recording_ranks >= plot.MOST_OUTLINES)
        if not len(rest):
            return tracks, None
        return tracks, _other_recordings(hits, rest, recording_ranks[rest] - plot.MOST_OUTLINES)

    def sample_seconds(self, ids: Array, length: int) -> float | None:
        sample_ids = spans.members(ids, np.full(len(ids), length))
        times = self.view.times_at(sample_ids).reshape(-1, length)
        periods = np.diff(times) / np.timedelta64(1, "s")
        if (
            periods.size
            and periods.min() > 0
            and periods.max() <= _MAX_PERIOD_RATIO * periods.min()
        ):
            return float(periods.mean())
        return None


def _rank_recordings(hits: Columns) -> Array:
    """Rank the recordings by their best hit, and return the rank of each hit's recording."""
    numbers = hits["id"] >> OFFSET_BITS
    _, best_hits, recording_of_hit = np.unique(numbers, return_index=True, return_inverse=True)
    return np.asarray(np.argsort(np.argsort(best_hits))[recording_of_hit])


def _track(view: RecordingView, hits: Columns, ranks: Array, channel: int) -> plot.Track:
    """Outline the one recording that holds the hits with these ranks.

    Raises KeyError if one of the hits is no longer stored.
    """
    ids = hits["id"][ranks]
    stored = _stored_spans(view.runs, ids[0] >> OFFSET_BITS)
    if not spans.contain(stored, ids).all():
        raise KeyError
    outlines = [_outline(view, part, channel) for part in _split_at_long_gaps(stored)]
    plotted_ids = np.unique(np.concatenate([ids, *(bin_ids for bin_ids, _, _ in outlines)]))
    times = view.times_at(plotted_ids)
    # Timestamps that were given per sample may be out of order or missing. Offsets are used then.
    use_times = (times[1:] >= times[:-1]).all() and times[-1] - times[0] >= _MIN_DATE_RANGE
    positions = times if use_times else plotted_ids & OFFSET_MASK
    stretches = []
    for bin_ids, low, high in outlines:
        inside = (ids >= bin_ids[0]) & (ids <= bin_ids[-1])
        bin_positions = positions[np.searchsorted(plotted_ids, bin_ids)]
        match_positions = positions[np.searchsorted(plotted_ids, ids[inside])]
        stretches.append(plot.Stretch(bin_positions, low, high, ranks[inside], match_positions))
    title = f"{plot.format_match_count(len(ids))} in {plot.quoted(hits['recording'][ranks[0]])}"
    if view.settings.channels > 1:
        title += f", channel {channel}"
    if use_times:
        title += f", from {plot.format_utc(times[0])} to {plot.format_utc(times[-1])} UTC"
    else:
        title += f", by offset: {spans.size(stored):,} samples"
    if len(stretches) > 1:
        title += "; long gaps are cut out"
    return plot.Track(title, stretches)


def _other_recordings(hits: Columns, ranks: Array, recordings: Array) -> plot.OtherRecordings:
    """Describe the hits with these ranks. `recordings` numbers their recordings from 0."""
    _, first_hits = np.unique(recordings, return_index=True)
    names = [plot.quoted(name) for name in hits["recording"][ranks[first_hits]]]
    positions = hits["offset"][ranks]
    if "time" in hits:
        times = hits["time"][ranks]
        time_range = np.ptp(times)
        if not time_range or time_range >= _MIN_DATE_RANGE:
            positions = times
    return plot.OtherRecordings(names, recordings, ranks, positions)


def _stored_spans(runs: Sequence[LiveRun], number: int) -> Array:
    """Return the id spans of all the stored samples of one recording."""
    whole = (number << OFFSET_BITS) + np.array([[0, OFFSET_MASK]])
    per_run = [spans.overlaps(whole, extents.id_spans(live.extents))[0] for live in runs]
    return spans.united(np.concatenate([spans.NONE, *per_run]))


def _split_at_long_gaps(stored: Array) -> list[Array]:
    """Split spans of ids at their longest gaps, if a gap is longer than all the spans together."""
    gaps = stored[1:, 0] - stored[:-1, 1]
    longest = np.argsort(-gaps, kind="stable")[: _MAX_STRETCHES - 1]
    cut = longest[gaps[longest] > spans.size(stored)]
    return np.split(stored, np.sort(cut) + 1)


def _outline(view: RecordingView, stored: Array, channel: int) -> tuple[Array, Array, Array]:
    """Divide the range of some id spans into equal bins, and return their ids, minima and maxima.

    A bin's id is the first stored id at or after its start. The last id of all is appended.
    """
    begin, end = stored[0, 0], stored[-1, 1]
    edges = np.unique(np.arange(_BINS_PER_STRETCH + 1) * (end - begin) // _BINS_PER_STRETCH)
    bin_starts = begin + edges[:-1]
    # Each bin start lies in an extent, or in the gap before one.
    extent_of_bin = np.searchsorted(stored[:, 1], bin_starts, "right")
    extent_ids, _, extent_positions = extents.pack(stored)[extent_of_bin].T
    bin_ids = np.maximum(extent_ids, bin_starts)
    edges_without_gaps = np.append(extent_positions + bin_ids - extent_ids, spans.size(stored))
    low, high = plot.outline(_read_without_gaps(view, stored, channel), edges_without_gaps)
    return np.append(bin_ids, end - 1), low, high


def _read_without_gaps(view: RecordingView, stored: Array, channel: int) -> Iterator[Array]:
    """Yield one channel of the samples in some id spans, in consecutive chunks."""
    channels = view.settings.channels
    packed = extents.pack(stored)
    positions = extents.position_spans(packed)
    position_to_id = packed[:, 0] - packed[:, 2]
    step = max(1, _VALUES_PER_READ // channels)
    for start in range(0, spans.size(stored), step):
        parts, which = spans.overlaps(positions, np.array([[start, start + step]]))
        wanted = extents.pack(parts + position_to_id[which, None])
        chunk = np.empty((spans.size(parts), channels))
        extents.read_into(view.runs, "samples", wanted, chunk)
        yield chunk[:, channel]
