"""Seismic traces, which come in any order and with gaps and overlaps, as recordings."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from ...timestamps import same_rate
from ..batch import BATCH_BYTES, Array, Batch
from ..source.file import Source, listed
from .batches import from_signal
from .decoded import SignalChunk
from .sample_times import name_at, nanoseconds
from .spool import TimeSortedSpool
from .stations import Component, Stations, matches_channel

MAX_GAP = 10_000_000

_PIECE_SAMPLES = BATCH_BYTES // 8
_CORRECTION_SECONDS = 1  # the longest overlap that may be no more than a clock being set right


@dataclass
class _Stretch:
    """A recording so far. Times are nanoseconds; `end` is when its next sample is due."""

    name: str
    rate: float
    origin: int
    end: int
    latest: Array  # the trace that its last samples came from
    count: int = 0

    def gap_to(self, trace: Batch) -> int | None:
        """Count the samples that lack before the trace; None if it cannot follow on."""
        assert trace.rate
        gap = round((nanoseconds(trace.start) - self.end) * trace.rate / 1e9)
        if gap > MAX_GAP or -gap > self.latest.shape[-1] or not same_rate(trace.rate, self.rate):
            return None
        if -gap > max(min(_CORRECTION_SECONDS * self.rate, trace.values.shape[-1] / 4), 1):
            again = trace.values[..., :-gap]
            if not np.array_equal(self.latest[..., gap:][..., : again.shape[-1]], again, True):
                return None
        return gap


def from_traces(source: Source, traces: Iterable[Batch], one_file: bool = True) -> Iterator[Batch]:
    """Give traces as recordings, or to an index as a `Component` each.

    Those of one file are sorted, have their overlaps dropped, and are laid on one grid of samples.
    """
    options, traces = source.options, _picked(source, traces)
    traces = _in_time_order(source, traces) if one_file else traces
    if source.index_channels is None:
        traces = traces if options.channels is None else _joined(source, traces)
        return from_signal(source, _continued(source, traces, filled=True), recording=True)
    filled = options.missing == "interpolate"
    pieces = _continued(source, traces, filled) if one_file or filled else map(_piece, traces)
    return (Component(**vars(batch)) for batch in from_signal(source, pieces, recording=True))


def gap_blocks(channels: tuple[int, ...], count: int) -> Iterator[Array]:
    """Give `count` samples of NaN, a batch at a time. `channels` is empty for one."""
    step = max(_PIECE_SAMPLES // max((1, *channels)), 1)
    for done in range(0, count, step):
        yield np.full((*channels, min(step, count - done)), np.nan, np.float32)


def _in_time_order(source: Source, traces: Iterable[Batch]) -> Iterator[Batch]:
    with TimeSortedSpool() as timeline:
        for trace in traces:
            timeline.add(trace.recording or "", nanoseconds(trace.start), trace)
        source.note(listed(list(timeline.names)))
        for id_ in timeline.names:
            yield from timeline.ordered([id_])


def _picked(source: Source, traces: Iterable[Batch]) -> Iterator[Batch]:
    seen: dict[str, None] = {}
    wanted, found = source.options.channel, False
    for trace in traces:
        seen[id_ := trace.recording or ""] = None
        if wanted is None or matches_channel(id_, str(wanted), list(seen)):
            found = True
            yield trace
    if seen and not found:
        raise source.error(f"there is no channel {wanted!r}. --channel takes {listed(list(seen))}.")


def _piece(trace: Batch) -> SignalChunk:
    return SignalChunk.counted(
        trace.recording or "", trace.values, 0, nanoseconds(trace.start), trace.rate
    )


def _joined(source: Source, traces: Iterable[Batch]) -> Iterator[Batch]:
    with Stations() as stations:
        for piece in _continued(source, traces, filled=False):
            stations.add_trace(
                Batch(piece.values, recording=piece.name, start=piece.start, rate=piece.rate)
            )
        for name, ids in stations.recordings(source).items():
            yield from stations.joined(name, ids)


def _continued(source: Source, traces: Iterable[Batch], filled: bool) -> Iterator[SignalChunk]:
    """Join each trace to its channel's recording, a whole number of samples after the last.

    If `filled`, a gap is NaN, and what cannot follow on gets another name. If not, only the
    start of each piece tells, and only what runs beside other samples gets another name.
    """
    recent: dict[str, list[_Stretch]] = {}  # two clocks may run side by side, each in many traces
    serial = count(2)
    for trace in traces:
        assert trace.recording and trace.rate and trace.start is not None
        id_, rate, samples = trace.recording, trace.rate, trace.values
        start, stretches = nanoseconds(trace.start), recent.setdefault(id_, [])
        fits = [(gap, one) for one in stretches if (gap := one.gap_to(trace)) is not None]
        if fits:
            gap, stretch = min(fits, key=lambda fit: abs(fit[0]))
        else:
            beside = [one for one in stretches[:3] if one.end - start > 1e9 / rate]
            name = name_at(id_, trace.start) if beside or (filled and stretches) else id_
            if name != id_:
                source.note("a new recording at each jump in time or rate")
                name += f":{next(serial)}" if stretches[0].name.startswith(name) else ""
            gap, stretch = 0, _Stretch(name, rate, start, start, samples)
            stretches[:] = [stretch, *beside]
        clock = stretch.origin, stretch.rate
        if gap < 0:
            samples = samples[..., -gap:]
            source.note("dropped samples that overlap earlier ones")
        for hole in gap_blocks(samples.shape[:-1], gap if filled else 0):
            yield SignalChunk.counted(stretch.name, hole, stretch.count, *clock)
            stretch.count += hole.shape[-1]
        stretch.count += 0 if filled else max(gap, 0)
        if samples.size:
            yield SignalChunk.counted(stretch.name, samples, stretch.count, *clock)
            stretch.count += samples.shape[-1]
            stretch.end = start + round(trace.values.shape[-1] * 1e9 / rate)
            stretch.latest = trace.values
