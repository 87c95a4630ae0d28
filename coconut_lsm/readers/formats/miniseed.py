"""miniSEED 2 through ObsPy, and miniSEED 3 through pymseed, a megabyte at a time."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..assemble.sample_times import sample_time
from ..assemble.traces import from_traces
from ..batch import Array, Batch
from ..source.file import Source
from .waveforms import as_batch, has_samples, through_obspy

MSEED_RECORD = re.compile(rb"[0-9 \0]{6}[DRQM][ \0][ -~\0]{12}")
VERSION_3 = b"MS\x03"
MSEED_BLOCK = 1 << 20

_SMALLEST_RECORD = 128
_LARGEST_RECORD = 1 << 20


def read_mseed(source: Source) -> Iterator[Batch]:
    return from_traces(source, (_third if source.head.startswith(VERSION_3) else _second)(source))


def _second(source: Source) -> Iterator[Batch]:
    obspy = source.library("obspy", "seismic")
    describe = source.library("obspy.io.mseed.util", "seismic").get_record_information
    for data in _whole_records(source):
        last = data[_last_record(data) :]
        with through_obspy(source, "miniSEED"):
            stream = obspy.read(io.BytesIO(data), format="MSEED")
            odd_size = len(last) % _SMALLEST_RECORD
            if odd_size or describe(io.BytesIO(last))["record_length"] > len(last):
                raise source.error("its last record is cut short. Copy or fetch the file again.")
        traces = sorted(filter(has_samples, stream), key=lambda trace: trace.stats.starttime)
        yield from map(as_batch, traces)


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


@dataclass
class _Records:
    """Records of one channel that follow each other. Times are nanoseconds."""

    id: str
    start: int
    rate: float
    samples: list[Array]
    end: int = 0

    def go_on_with(self, start: int, rate: float) -> bool:
        return rate == self.rate and abs(start - self.end) * rate < 0.5e9

    def trace(self) -> Batch:
        start = sample_time(self.start, 0, self.rate)
        return Batch(np.concatenate(self.samples), recording=self.id, start=start, rate=self.rate)


def _third(source: Source) -> Iterator[Batch]:
    pymseed = source.library("pymseed", "seismic")
    growing: dict[str, _Records] = {}
    held = 0
    with source.blaming("pymseed"):
        for record in pymseed.MS3Record.from_filelike(source, unpack_data=True):
            id_, start, rate = record.sourceid, record.starttime, record.samprate
            if record.sampletype in (None, "t") or not record.numsamples or not rate > 0:
                continue
            if id_ in growing and not growing[id_].go_on_with(start, rate):
                yield growing.pop(id_).trace()
            if id_ not in growing:
                growing[id_] = _Records(id_, start, rate, [])
                with suppress(ValueError):  # an id that is not the FDSN's stays as it is
                    growing[id_].id = ".".join(pymseed.sourceid2nslc(id_))
            growing[id_].samples.append(record.np_datasamples.copy())
            growing[id_].end = start + round(record.numsamples * 1e9 / rate)
            if (held := held + record.numsamples) > MSEED_BLOCK:
                yield from (records.trace() for records in growing.values())
                growing, held = {}, 0
    yield from (records.trace() for records in growing.values())
