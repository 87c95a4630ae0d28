"""Read EDF, EDF+, BDF and BDF+ through edfio.

A file is a header and then data records, each of which holds a fixed duration of every signal.
edfio would load a BDF file whole, so it is given the header with a few data records at a time.
"""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain
from typing import Any

from ..assemble.parallel_signals import (
    Frames,
    ParallelSignals,
    from_parallel_signals,
    start_in_nanoseconds,
)
from ..batch import Array, Batch
from ..source.detection import BDF_SIGNATURE
from ..source.quoting import shown
from ..source.source import Source

BLOCK_BYTES = 2 << 20

_MAX_BLOCKS_PER_RECORD = 32

# The header has 256 bytes about the file, and then 256 bytes per signal. The second part is stored
# field by field: the labels of all signals come first, then the next field of all signals.
_FILE_HEADER_BYTES = 256
_SIGNAL_HEADER_BYTES = 256
_RECORD_COUNT = slice(236, 244)
_SIGNAL_COUNT = slice(252, 256)
_LABEL_BYTES = 16
_BYTES_BEFORE_SAMPLE_COUNT = 216  # per signal
_SAMPLE_COUNT_BYTES = 8

_ONSET = re.compile(rb"[+-]\d+(?:\.\d*)?(?=\x14)")
_WITHHELD_DATE = "1985-01-01"  # The standard prescribes this date for an anonymised file.


@dataclass(frozen=True)
class _Header:
    """The bytes of a file's header, and how many bytes each signal has in a data record."""

    data: bytes
    signal_bytes: list[int]

    @property
    def record_bytes(self) -> int:
        return sum(self.signal_bytes)

    def as_file(self, records: bytes) -> io.BytesIO:
        """Return a complete file that holds only these data records."""
        count = b"%-8d" % (len(records) // self.record_bytes)
        header = self.data[: _RECORD_COUNT.start] + count + self.data[_RECORD_COUNT.stop :]
        return io.BytesIO(header + records)


def read_edf(source: Source) -> Iterator[Batch]:
    edfio = source.import_library("edfio", "edf")
    is_bdf = source.head.startswith(BDF_SIGNATURE)
    header = _read_header(source, bytes_per_sample=3 if is_bdf else 2)

    def parse(records: bytes) -> Any:
        read = edfio.read_bdf if is_bdf else edfio.read_edf
        return read(header.as_file(records), header_encoding="latin-1")

    blocks = _blocks_of_records(source, header)
    first_block = next(blocks, b"")
    if not first_block:
        return iter(())
    with _translating_edfio_errors(source):
        first_record = parse(first_block[: header.record_bytes])
        names = [signal.label.strip() for signal in first_record.signals]
        duration = Fraction(str(first_record.data_record_duration))
        if not names or duration <= 0:
            raise source.error("it holds annotations, and no signals.")
        origin = _start_time(first_record)
        is_discontinuous = first_record.reserved.startswith(("EDF+D", "BDF+D"))
        first_onset = _onsets(header, first_block)[0] if is_discontinuous else Fraction(0)

    def read_frames(channels: list[int]) -> Iterator[Frames]:
        records_read = 0
        for block in chain([first_block], blocks):
            count = len(block) // header.record_bytes
            with _translating_edfio_errors(source):
                signals = parse(block).signals
                by_record = {
                    channel: _physical_values(source, signals[channel]).reshape(count, -1)
                    for channel in channels
                }
                # A record's position is its time since the first record, counted in records.
                positions: list[Any] = list(range(records_read, records_read + count))
                if is_discontinuous:
                    onsets = _onsets(header, block)
                    positions = [(onset - first_onset) / duration for onset in onsets]
            for start, stop in _consecutive_ranges(positions):
                samples = {
                    channel: by_record[channel][start:stop].flatten() for channel in channels
                }
                yield Frames(positions[start], stop - start, samples)
            records_read += count

    return from_parallel_signals(source, ParallelSignals(names, read_frames, 1 / duration, origin))


@contextmanager
def _translating_edfio_errors(source: Source) -> Iterator[None]:
    with source.translating_errors("edfio"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _read_header(source: Source, bytes_per_sample: int) -> _Header:
    with suppress(ValueError):
        data = source.read(_FILE_HEADER_BYTES)
        int(data[_RECORD_COUNT])  # This only checks that the field is a number.
        signal_count = int(data[_SIGNAL_COUNT])
        data += source.read(_SIGNAL_HEADER_BYTES * max(signal_count, 0))
        fields = _signal_fields(data, signal_count, _BYTES_BEFORE_SAMPLE_COUNT, _SAMPLE_COUNT_BYTES)
        signal_bytes = [bytes_per_sample * int(sample_count) for sample_count in fields]
        is_complete = len(data) == _FILE_HEADER_BYTES + _SIGNAL_HEADER_BYTES * signal_count
        if min(signal_bytes) > 0 and is_complete:
            return _Header(data, signal_bytes)
    raise source.error("its header is damaged, or this is not EDF or BDF.")


def _signal_fields(header: bytes, signal_count: int, bytes_before: int, size: int) -> list[bytes]:
    """Return one field of every signal. Each signal has `bytes_before` bytes in earlier fields."""
    first = _FILE_HEADER_BYTES + bytes_before * signal_count
    starts = range(first, first + size * signal_count, size)
    return [header[start : start + size] for start in starts]


def _blocks_of_records(source: Source, header: _Header) -> Iterator[bytes]:
    record_bytes = header.record_bytes
    if record_bytes > _MAX_BLOCKS_PER_RECORD * BLOCK_BYTES:
        raise source.error(f"its header is damaged: a data record would be {record_bytes:,} bytes.")
    bytes_read = 0
    while data := source.read(max(BLOCK_BYTES // record_bytes, 1) * record_bytes):
        bytes_read += len(data)
        if len(data) % record_bytes:
            break
        yield data
    stated_records = int(header.data[_RECORD_COUNT])  # It is -1 while a file is being recorded.
    if bytes_read % record_bytes or bytes_read < stated_records * record_bytes:
        raise source.error("it is shorter than its header says. Copy or save it again.")


def _start_time(edf: Any) -> int | None:
    """Return the start of the recording in nanoseconds, or None if it is withheld or invalid."""
    try:
        date = edf.startdatetime
    except ValueError:
        return None
    return None if date.isoformat().startswith(_WITHHELD_DATE) else start_in_nanoseconds(date)


def _onsets(header: _Header, records: bytes) -> list[Fraction]:
    """Return the time of each data record in seconds, which begins its first annotation."""
    labels = _signal_fields(header.data, len(header.signal_bytes), 0, _LABEL_BYTES)
    # The annotations are a signal with the label "EDF Annotations" or "BDF Annotations".
    annotations = [label.strip()[1:] for label in labels].index(b"DF Annotations")
    offset = sum(header.signal_bytes[:annotations])
    onsets = []
    for start in range(offset, len(records), header.record_bytes):
        match = _ONSET.match(records, start)
        if not match:
            raise ValueError("a data record does not give its time")
        onsets.append(Fraction(match[0].decode()))
    return onsets


def _consecutive_ranges(positions: list[Any]) -> Iterator[tuple[int, int]]:
    """Return the start and stop of each stretch in which the positions count up by 1."""
    jumps = [i for i in range(1, len(positions)) if positions[i] != positions[i - 1] + 1]
    return zip([0, *jumps], [*jumps, len(positions)], strict=True)


def _physical_values(source: Source, signal: Any) -> Array:
    # Asking for the ranges raises an error if they are malformed. Asking only for the data would
    # then silently give the raw counts.
    if signal.physical_min == signal.physical_max or signal.digital_min == signal.digital_max:
        source.note(f"{shown(signal.label)} is not calibrated, and is read as counts")
    values: Array = signal.data
    return values
