"""Recordings in the formats of their fields: miniSEED through ObsPy, and WFDB through wfdb."""

import io
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from .batch import BATCH_BYTES, Batch
from .options import checked_start
from .shaping import Piece, from_signal, stacked
from .source import Source, listed
from .stations import Component, Stations, is_channel, same_rate
from .timeline import name_at, nanoseconds, sample_time

MSEED_RECORD = re.compile(rb"[0-9 \0]{6}[DRQM][ \0][ -~\0]{12}")
MSEED_BLOCK = 1 << 20
MAX_GAP = 10_000_000

_SMALLEST_RECORD = 128
_LARGEST_RECORD = 1 << 20
_PIECE_SAMPLES = BATCH_BYTES // 8


@dataclass
class _Stretch:
    """A recording so far. Times are nanoseconds; `end` is when its next sample is due."""

    name: str
    rate: float
    origin: int
    unbroken_since: int
    end: int
    count: int = 0


def read_mseed(source: Source) -> Iterator[Batch]:
    traces = (
        Batch(
            trace.data.astype(trace.data.dtype.newbyteorder("=")),
            recording=trace.id,
            start=sample_time(trace.stats.starttime.ns, 0, trace.stats.sampling_rate),
            rate=float(trace.stats.sampling_rate),
        )
        for trace in _traces(source)
    )
    return from_traces(source, traces)


def from_traces(source: Source, traces: Iterable[Batch], one_file: bool = True) -> Iterator[Batch]:
    """Give traces as recordings, or to an index as a `Component` each.

    Those of one file have their overlaps dropped, and are laid on one grid of samples.
    """
    options, traces = source.options, _picked(source, traces)
    if source.index_channels is None:
        traces = traces if options.channels is None else _joined(source, traces)
        return from_signal(source, _continued(source, traces, filled=True), recording=True)
    filled = options.missing == "interpolate"
    pieces = _continued(source, traces, filled) if one_file or filled else map(_piece, traces)
    return (Component(**vars(batch)) for batch in from_signal(source, pieces, recording=True))


def read_wfdb(source: Source) -> Iterator[Batch]:
    return from_signal(source, _wfdb_pieces(source), recording=True)


def _picked(source: Source, traces: Iterable[Batch]) -> Iterator[Batch]:
    seen: dict[str, None] = {}
    wanted, found = source.options.channel, False
    for trace in traces:
        seen[id_ := trace.recording or ""] = None
        if wanted is None or is_channel(id_, str(wanted), list(seen)):
            found = True
            yield trace
    if seen and not found:
        raise source.error(f"there is no channel {wanted!r}. --channel takes {listed(list(seen))}.")


def _piece(trace: Batch) -> Piece:
    return Piece.counted(
        trace.recording or "", trace.values, 0, nanoseconds(trace.start), trace.rate
    )


def _joined(source: Source, traces: Iterable[Batch]) -> Iterator[Batch]:
    with Stations() as stations:
        for piece in _continued(source, traces, filled=False):
            stations.take(
                Batch(piece.values, recording=piece.name, start=piece.start, rate=piece.rate)
            )
        for name, ids in stations.recordings(source).items():
            yield from stations.joined(name, ids)


def _traces(source: Source) -> Iterator[Any]:
    obspy = source.library("obspy", "seismic")
    describe = source.library("obspy.io.mseed.util", "seismic").get_record_information
    for number, data in enumerate(_whole_records(source)):
        last = data[_last_record(data) :]
        try:
            with warnings.catch_warnings(record=True) as complaints:
                warnings.simplefilter("always")
                stream = obspy.read(io.BytesIO(data), format="MSEED")
                odd_size = len(last) % _SMALLEST_RECORD
                short = odd_size or describe(io.BytesIO(last))["record_length"] > len(last)
        except Exception as error:  # ObsPy raises the base class itself
            raise source.error(f"ObsPy cannot read it as miniSEED: {error}") from error
        if short:
            raise source.error("its last record is cut short. Copy or fetch the file again.")
        for complaint in complaints:  # ObsPy only warns of the samples it could not read
            if re.search("end of file|skip|integrity|not a SEED", str(complaint.message), re.I):
                raise source.error(f"it is damaged. ObsPy says: {complaint.message}")
        traces = [t for t in stream if t.data.dtype.kind in "if" and t.stats.sampling_rate > 0]
        if not number:
            source.note(listed(list(dict.fromkeys(trace.id for trace in traces))))
        yield from sorted(filter(len, traces), key=lambda trace: trace.stats.starttime)


def _last_record(data: bytes) -> int:
    """Find where the last record begins. Every record's length is a multiple of the smallest."""
    starts = reversed(range(0, len(data), _SMALLEST_RECORD))
    return next((at for at in starts if MSEED_RECORD.match(data, at)), 0)


def _whole_records(source: Source) -> Iterator[bytes]:
    data = source.read(MSEED_BLOCK)
    while more := source.read(MSEED_BLOCK):
        cut = _last_record(data)
        if cut:
            yield data[:cut]
        elif len(data) > _LARGEST_RECORD:
            raise source.error("it is damaged, or is not miniSEED 2: no record begins for 1 MB.")
        data = data[cut:] + more
    yield data


def _continued(source: Source, traces: Iterable[Batch], filled: bool) -> Iterator[Piece]:
    """Join each trace to its channel's recording, a whole number of samples after the last.

    If `filled`, a gap is NaN, and what cannot follow on gets another name. If not, only the
    start of each piece tells.
    """
    stretches: dict[str, _Stretch] = {}
    for trace in traces:
        assert trace.recording and trace.rate and trace.start is not None
        id_, rate, samples = trace.recording, trace.rate, trace.values
        start = nanoseconds(trace.start)
        stretch = stretches.get(id_) or _Stretch(id_, rate, start, start, start)
        gap = round((start - stretch.end) * rate / 1e9)
        if gap > MAX_GAP or start < stretch.unbroken_since or not same_rate(rate, stretch.rate):
            name = name_at(id_, trace.start) if filled else id_
            stretch, gap = _Stretch(name, rate, start, start, start), 0
            if filled:
                source.note("a new recording at each jump in time or rate")
        stretches[id_], clock = stretch, (stretch.origin, stretch.rate)
        if gap < 0:
            samples = samples[..., -gap:]
            source.note("dropped samples that overlap earlier ones")
        elif gap:
            stretch.unbroken_since = start
        step = max(_PIECE_SAMPLES // len(np.atleast_2d(samples)), 1)
        for done in range(0, gap if filled else 0, step):
            hole = np.full((*samples.shape[:-1], min(step, gap - done)), np.nan, np.float32)
            yield Piece.counted(stretch.name, hole, stretch.count + done, *clock)
        stretch.count += max(gap, 0)
        if samples.size:
            yield Piece.counted(stretch.name, samples, stretch.count, *clock)
            stretch.count += samples.shape[-1]
            stretch.end = start + round(trace.values.shape[-1] * 1e9 / rate)


def _wfdb_pieces(source: Source) -> Iterator[Piece]:
    wfdb = source.library("wfdb", "wfdb")
    if not source.path.endswith(".hea"):
        raise source.error("a WFDB record is read from its header, an unzipped file named *.hea.")
    path = os.path.abspath(source.path).removesuffix(".hea")  # wfdb would fetch a URL

    def call(function: Any, **arguments: Any) -> Any:
        try:
            return function(path, **arguments)
        except Exception as error:  # wfdb raises the base class itself
            raise source.error(f"wfdb cannot read the record: {error}") from error

    header = call(wfdb.rdheader, rd_segments=True)
    given = header.sig_name or [None] * header.n_sig
    names = [
        str(number) if not name or given.count(name) > 1 else name
        for number, name in enumerate(given)
    ]
    channels = list(range(len(names)))
    if source.options.picks_channels:
        channels = source.channels(names)
    if not channels:
        return
    source.note(f"{listed([names[channel] for channel in channels])} at {header.fs:g} Hz")
    step = max(_PIECE_SAMPLES // len(names), 1)
    together = source.options.channels is not None and len(channels) > 1
    origin, stored = _wfdb_origin(header), sorted(channels)
    done: dict[str, int] = {}
    for start in range(0, header.sig_len or 1, step):
        stop = min(start + step, header.sig_len) if header.sig_len else None
        record = call(
            wfdb.rdrecord, sampfrom=start, sampto=stop, channels=stored, smooth_frames=False
        )
        source.advance_share(stop or 1, header.sig_len or 1)
        samples = dict(zip(stored, record.e_p_signal, strict=True))
        rates = {
            channel: float(header.fs * (in_frame or 1))
            for channel, in_frame in zip(stored, record.samps_per_frame, strict=True)
        }
        if together and len(set(rates.values())) > 1:
            each = ", ".join(f"{names[channel]} at {rates[channel]:g} Hz" for channel in channels)
            raise source.error(
                f"channels must have one rate, but there are {each}. Pick some with --channels."
            )
        for group in [channels] if together else [[channel] for channel in channels]:
            name = (
                source.stem if together or len(names) == 1 else f"{source.stem}:{names[group[0]]}"
            )
            values = stacked([np.array(samples[channel]) for channel in group])
            yield Piece.counted(name, values, done.get(name, 0), origin, rates[group[0]] or None)
            done[name] = done.get(name, 0) + values.shape[-1]


def _wfdb_origin(header: Any) -> int | None:
    """The header has no time zone, so this is taken as UTC. A time of day alone is no start."""
    try:
        start = checked_start(header.base_datetime, "the date")
    except InputError:  # anonymised records may be dated in any century
        return None
    return None if start is None else nanoseconds(start)
