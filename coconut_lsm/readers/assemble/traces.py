"""Read seismic traces as recordings. Traces come in any order, and may have gaps and overlaps."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from ...messages import Option
from ...timestamps import same_rate
from ..batch import Array, Batch
from ..source.quoting import shown_list
from ..source.source import Source
from .batches import from_signal
from .decoded import SignalChunk
from .gaps import MAX_GAP, nan_blocks
from .sample_times import name_at, nanoseconds
from .spool import TimeSortedSpool
from .stations import Component, Stations, matches_channel

# A short overlap is taken for a correction of the logger's clock, and is dropped without comparing
# its samples. It may be one sample, or else no longer than either of these limits.
_CORRECTION_SECONDS = 1
_CORRECTION_SHARE_OF_TRACE = 0.25

_MOST_OVERLAPPING_RECORDINGS = 3  # how many earlier recordings of an id can still be continued


def from_traces(source: Source, traces: Iterable[Batch], one_file: bool = True) -> Iterator[Batch]:
    """Yield traces as recordings.

    The traces of one file are sorted, lose their overlaps, and are placed on one time grid per id.
    Traces from elsewhere must be sorted already. If an index is reading, each chunk is yielded as a
    `Component`, so that it can be sorted and joined with those of the other sources.
    """
    options = source.options
    traces = _of_picked_channel(source, traces)
    if one_file:
        traces = _in_time_order(source, traces)
    if source.index_channels is None:
        if options.channels is not None:
            traces = _with_components_joined(source, traces)
        return from_signal(source, _end_to_end(source, traces, fill_gaps=True), recording=True)
    fill_gaps = options.missing == "interpolate"
    if one_file or fill_gaps:
        chunks = _end_to_end(source, traces, fill_gaps=fill_gaps)
    else:
        chunks = map(_as_chunk, traces)
    return (Component(**vars(batch)) for batch in from_signal(source, chunks, recording=True))


def _of_picked_channel(source: Source, traces: Iterable[Batch]) -> Iterator[Batch]:
    wanted = source.options.channel
    seen_ids: dict[str, None] = {}
    found = False
    for trace in traces:
        trace_id = trace.recording or ""
        seen_ids[trace_id] = None
        if wanted is None or matches_channel(trace_id, str(wanted), list(seen_ids)):
            found = True
            yield trace
    if seen_ids and not found:
        raise source.error(
            f"there is no channel {wanted!r}. ",
            Option("channel"),
            f" takes {shown_list(list(seen_ids))}.",
        )


def _in_time_order(source: Source, traces: Iterable[Batch]) -> Iterator[Batch]:
    """Yield the traces of one id after another, each id's sorted by start."""
    with TimeSortedSpool() as spool:
        for trace in traces:
            spool.add(trace.recording or "", nanoseconds(trace.start), trace)
        source.note(shown_list(list(spool.names)))
        for trace_id in spool.names:
            yield from spool.ordered([trace_id])


def _as_chunk(trace: Batch) -> SignalChunk:
    start = nanoseconds(trace.start)
    return SignalChunk.counted(trace.recording or "", trace.values, 0, start, trace.rate)


def _with_components_joined(source: Source, traces: Iterable[Batch]) -> Iterator[Batch]:
    with Stations() as stations:
        for chunk in _end_to_end(source, traces, fill_gaps=False):
            stations.add_trace(
                Batch(chunk.values, recording=chunk.name, start=chunk.start, rate=chunk.rate)
            )
        for name, ids in stations.recordings(source).items():
            yield from stations.joined(name, ids)


@dataclass
class _OpenRecording:
    """A recording that later traces may continue. Times are in nanoseconds."""

    name: str
    rate: float
    start: int
    end: int  # when its next sample is due
    last_trace: Array  # the samples of the trace that it received last
    size: int = 0

    def gap_before(self, trace: Batch) -> int | None:
        """Return how many samples are missing before a trace, or None if it cannot follow.

        The number is negative if the trace overlaps the recording.
        """
        assert trace.rate
        gap = round((nanoseconds(trace.start) - self.end) * trace.rate / 1e9)
        overlap = -gap
        if gap > MAX_GAP or overlap > self.last_trace.shape[-1]:
            return None
        if not same_rate(trace.rate, self.rate):
            return None
        longest_correction = min(
            _CORRECTION_SECONDS * self.rate, _CORRECTION_SHARE_OF_TRACE * trace.values.shape[-1]
        )
        if overlap > max(longest_correction, 1) and not self._is_repeated_by(trace, overlap):
            return None
        return gap

    def _is_repeated_by(self, trace: Batch, overlap: int) -> bool:
        new = trace.values[..., :overlap]
        old = self.last_trace[..., -overlap:][..., : new.shape[-1]]
        return np.array_equal(old, new, equal_nan=True)

    def append(self, samples: Array) -> SignalChunk:
        """Count the samples, and return them as the recording's next chunk."""
        chunk = SignalChunk.counted(self.name, samples, self.size, self.start, self.rate)
        self.size += samples.shape[-1]
        return chunk


def _end_to_end(
    source: Source, traces: Iterable[Batch], *, fill_gaps: bool
) -> Iterator[SignalChunk]:
    """Append each trace to the recording of its id, a whole number of samples after the last.

    With `fill_gaps`, a gap is filled with NaN, and a trace that cannot follow starts a recording
    under a new name. Without it, a gap shows only in the start of the next chunk, and a new name is
    needed only for a trace that overlaps other samples.
    """
    # An id can have several open recordings, since two streams of traces may cover the same time.
    open_by_id: dict[str, list[_OpenRecording]] = {}
    suffixes = count(2)
    for trace in traces:
        assert trace.recording and trace.rate
        candidates = open_by_id.setdefault(trace.recording, [])
        fits = [(gap, one) for one in candidates if (gap := one.gap_before(trace)) is not None]
        if fits:
            gap, recording = min(fits, key=lambda fit: abs(fit[0]))
        else:
            gap = 0
            recording = _open_recording(source, trace, candidates, suffixes, fill_gaps)
        samples = trace.values
        if gap < 0:
            samples = samples[..., -gap:]
            source.note("dropped samples that overlap earlier ones")
        elif fill_gaps:
            yield from map(recording.append, nan_blocks(samples.shape[:-1], gap))
        else:
            recording.size += gap
        if samples.size:
            yield recording.append(samples)
            duration = round(trace.values.shape[-1] * 1e9 / trace.rate)
            recording.end = nanoseconds(trace.start) + duration
            recording.last_trace = trace.values


def _open_recording(
    source: Source,
    trace: Batch,
    open_recordings: list[_OpenRecording],
    suffixes: Iterator[int],
    fill_gaps: bool,
) -> _OpenRecording:
    """Start a recording for a trace that follows none of its id's `open_recordings`.

    The new recording goes to the front of that list, and those that end before it are removed.
    """
    assert trace.recording and trace.rate and trace.start is not None
    start = nanoseconds(trace.start)
    recent = open_recordings[:_MOST_OVERLAPPING_RECORDINGS]
    overlapping = [other for other in recent if other.end - start > 1e9 / trace.rate]
    name = trace.recording
    if overlapping or (fill_gaps and open_recordings):
        source.note("a new recording at each jump in time or rate")
        name = name_at(name, trace.start)
        if open_recordings[0].name.startswith(name):
            name += f":{next(suffixes)}"
    recording = _OpenRecording(name, trace.rate, start, start, trace.values)
    open_recordings[:] = [recording, *overlapping]
    return recording
