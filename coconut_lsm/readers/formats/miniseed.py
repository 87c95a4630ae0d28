"""Read miniSEED 2 through ObsPy and miniSEED 3 through pymseed, a block at a time."""

import io
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..assemble.sample_times import sample_time
from ..assemble.traces import from_traces
from ..batch import Array, Batch
from ..source.detection import MSEED2_RECORD, MSEED3_SIGNATURE
from ..source.source import Source
from .obspy_formats import has_samples, trace_as_batch, translating_obspy_errors

MSEED_BLOCK = 1 << 20  # the size of a block: in bytes for version 2, and in samples for version 3

_MIN_RECORD_BYTES = 128  # Every record of version 2 is a multiple of this long.
_MAX_RECORD_BYTES = 1 << 20
_NANOSECONDS_PER_SECOND = 1e9


def read_mseed(source: Source) -> Iterator[Batch]:
    if source.head.startswith(MSEED3_SIGNATURE):
        return from_traces(source, _version_3_traces(source))
    return from_traces(source, _version_2_traces(source))


def _version_2_traces(source: Source) -> Iterator[Batch]:
    obspy = source.import_library("obspy", "seismic")
    mseed_util = source.import_library("obspy.io.mseed.util", "seismic")
    for data in _blocks_of_whole_records(source):
        with translating_obspy_errors(source, "miniSEED"):
            stream = obspy.read(io.BytesIO(data), format="MSEED")
            if _is_cut_short(mseed_util, data[_start_of_last_record(data) :]):
                raise source.error("its last record is cut short. Copy or fetch the file again.")
        traces = sorted(filter(has_samples, stream), key=lambda trace: trace.stats.starttime)
        yield from map(trace_as_batch, traces)


def _is_cut_short(mseed_util: Any, record: bytes) -> bool:
    if len(record) % _MIN_RECORD_BYTES:
        return True
    stated_size: int = mseed_util.get_record_information(io.BytesIO(record))["record_length"]
    return stated_size > len(record)


def _start_of_last_record(data: bytes) -> int:
    possible_starts = reversed(range(0, len(data), _MIN_RECORD_BYTES))
    return next((start for start in possible_starts if MSEED2_RECORD.match(data, start)), 0)


def _blocks_of_whole_records(source: Source) -> Iterator[bytes]:
    data = source.read(MSEED_BLOCK)
    while more := source.read(MSEED_BLOCK):
        end = _start_of_last_record(data)  # That record may continue in `more`.
        if end:
            yield data[:end]
        elif len(data) > _MAX_RECORD_BYTES:
            raise source.error("it is damaged, or is not miniSEED 2: no record begins for 1 MB.")
        data = data[end:] + more
    yield data


@dataclass
class _GrowingTrace:
    """The samples of consecutive records of one channel. `start` and `end` are in nanoseconds."""

    name: str
    start: int
    rate: float
    samples: list[Array] = field(default_factory=list)
    end: int = 0

    def is_continued_by(self, start: int, rate: float) -> bool:
        """Return whether a record has the same rate, and starts within half a sample of the end."""
        return rate == self.rate and abs(start - self.end) * rate < _NANOSECONDS_PER_SECOND / 2

    def as_batch(self) -> Batch:
        start = sample_time(self.start, 0, self.rate)
        return Batch(np.concatenate(self.samples), recording=self.name, start=start, rate=self.rate)


def _version_3_traces(source: Source) -> Iterator[Batch]:
    """Join the records of each channel into traces, which end at a gap or when a block is full."""
    pymseed = source.import_library("pymseed", "seismic")
    traces: dict[str, _GrowingTrace] = {}
    buffered_samples = 0
    with source.translating_errors("pymseed"):
        for record in pymseed.MS3Record.from_filelike(source, unpack_data=True):
            channel = record.sourceid
            start = record.starttime
            rate = record.samprate
            is_numeric = record.sampletype not in (None, "t")  # The type "t" is text.
            if not (is_numeric and record.numsamples and rate > 0):
                continue
            if channel in traces and not traces[channel].is_continued_by(start, rate):
                yield traces.pop(channel).as_batch()
            if channel not in traces:
                traces[channel] = _GrowingTrace(_trace_name(pymseed, channel), start, rate)
            traces[channel].samples.append(record.np_datasamples.copy())
            traces[channel].end = start + round(record.numsamples * _NANOSECONDS_PER_SECOND / rate)
            buffered_samples += record.numsamples
            if buffered_samples > MSEED_BLOCK:
                yield from (trace.as_batch() for trace in traces.values())
                traces = {}
                buffered_samples = 0
    yield from (trace.as_batch() for trace in traces.values())


def _trace_name(pymseed: Any, source_id: str) -> str:
    """Turn an FDSN source id into a name such as `XX.DEMO..HHZ`. Any other id stays as it is."""
    with suppress(ValueError):
        return ".".join(pymseed.sourceid2nslc(source_id))
    return source_id
