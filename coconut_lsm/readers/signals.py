"""Recordings in the formats of their fields: miniSEED through ObsPy, and WFDB through wfdb."""

import io
import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from .batch import BATCH_BYTES, Batch
from .shaping import Piece, from_signal
from .source import Source, listed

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
    unbroken_since: int
    end: int
    count: int = 0


def read_mseed(source: Source) -> Iterator[Batch]:
    return from_signal(source, _mseed_pieces(source), recording=True)


def read_wfdb(source: Source) -> Iterator[Batch]:
    return from_signal(source, _wfdb_pieces(source), recording=True)


def _mseed_pieces(source: Source) -> Iterator[Piece]:
    stretches: dict[str, _Stretch] = {}
    seen: dict[str, None] = {}
    wanted = source.options.channel
    for trace in _traces(source):
        seen[trace.id] = None
        if wanted is None or _is_channel(trace, str(wanted), list(seen)):
            yield from _continued(source, stretches, trace)
    if seen and not stretches:
        raise source.error(f"there is no channel {wanted!r}. --channel takes {listed(list(seen))}.")


def _is_channel(trace: Any, wanted: str, ids: list[str]) -> bool:
    if wanted.isdecimal():
        return ids.index(trace.id) == int(wanted)
    return any(fnmatchcase(name, wanted.upper()) for name in (trace.id, trace.stats.channel))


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


def _continued(source: Source, stretches: dict[str, _Stretch], trace: Any) -> Iterator[Piece]:
    """Join the trace to its channel's recording, with NaN for the time between them."""
    start, rate, samples = trace.stats.starttime.ns, trace.stats.sampling_rate, trace.data
    stretch = stretches.get(trace.id)
    gap = 0 if stretch is None else round((start - stretch.end) * rate / 1e9)
    if stretch is None:
        stretch = _Stretch(trace.id, rate, start, start)
    elif gap > MAX_GAP or start < stretch.unbroken_since or abs(rate / stretch.rate - 1) > 1e-4:
        stretch, gap = _Stretch(f"{trace.id}@{trace.stats.starttime}", rate, start, start), 0
        source.note("a new recording at each jump in time or rate")
    stretches[trace.id] = stretch
    if gap < 0:
        samples = samples[-gap:]
        source.note("dropped samples that overlap earlier ones")
    elif gap:
        stretch.unbroken_since = start
    for done in range(0, gap, _PIECE_SAMPLES):
        hole = np.full(min(_PIECE_SAMPLES, gap - done), np.nan, np.float32)
        yield Piece.counted(stretch.name, hole, stretch.count + done)
    stretch.count += max(gap, 0)
    if len(samples):
        native = samples.astype(samples.dtype.newbyteorder("="))
        yield Piece.counted(stretch.name, native, stretch.count)
        stretch.count += len(samples)
        stretch.end = start + round(len(trace) * 1e9 / rate)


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
    if source.options.channel is not None:
        channels = [source.channel(names)]
    if not channels:
        return
    source.note(f"{listed([names[channel] for channel in channels])} at {header.fs:g} Hz")
    step = max(_PIECE_SAMPLES // len(names), 1)
    done = dict.fromkeys(channels, 0)
    for start in range(0, header.sig_len or 1, step):
        stop = min(start + step, header.sig_len) if header.sig_len else None
        record = call(
            wfdb.rdrecord, sampfrom=start, sampto=stop, channels=channels, smooth_frames=False
        )
        source.advance_share(stop or 1, header.sig_len or 1)
        for channel, samples in zip(channels, record.e_p_signal, strict=True):
            name = f"{source.stem}:{names[channel]}" if len(names) > 1 else source.stem
            yield Piece.counted(name, np.array(samples), done[channel])
            done[channel] += len(samples)
