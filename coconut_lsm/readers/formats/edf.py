"""EDF, EDF+, BDF and BDF+, through edfio.

edfio would load a BDF file whole, so it is given the header with a few data records at a time.
"""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from itertools import accumulate, chain
from typing import Any

from ..assemble.parallel_signals import (
    Frames,
    ParallelSignals,
    from_parallel_signals,
    start_in_nanoseconds,
)
from ..batch import Array, Batch
from ..source.file import Source, shown

BDF = b"\xffBIOSEMI"
BLOCK_BYTES = 2 << 20

_COUNT = slice(236, 244)  # of data records, in the header
_ONSET = re.compile(rb"[+-]\d+(?:\.\d*)?(?=\x14)")
_ANONYMOUS = "1985-01-01"  # the date that the standard gives for one withheld


def read_edf(source: Source) -> Iterator[Batch]:
    edfio = source.library("edfio", "edf")
    bdf = source.head.startswith(BDF)
    header, sizes = _header(source, 3 if bdf else 2)

    def parsed(data: bytes) -> Any:
        count = b"%-8d" % (len(data) // sum(sizes))
        file = io.BytesIO(header[: _COUNT.start] + count + header[_COUNT.stop :] + data)
        return (edfio.read_bdf if bdf else edfio.read_edf)(file, header_encoding="latin-1")

    blocks = _blocks(source, int(header[_COUNT]), sum(sizes))
    if not (opening := next(blocks, b"")):
        return iter(())
    with _through_edfio(source):
        first = parsed(opening[: sum(sizes)])
        names = [signal.label.strip() for signal in first.signals]
        duration = Fraction(str(first.data_record_duration))
        if not names or duration <= 0:
            raise source.error("it holds annotations, and no signals.")
        origin, broken = _origin(first), first.reserved.startswith(("EDF+D", "BDF+D"))
        zero = _onsets(header, sizes, opening)[0] if broken else Fraction(0)

    def frames(leads: list[int]) -> Iterator[Frames]:
        done = 0
        for data in chain([opening], blocks):
            count = len(data) // sum(sizes)
            with _through_edfio(source):
                signals = parsed(data).signals
                rows = {n: _physical(source, signals[n]).reshape(count, -1) for n in leads}
                numbers: list[Any] = list(range(done, done + count))
                if broken:
                    numbers = [(at - zero) / duration for at in _onsets(header, sizes, data)]
            starts = [n for n in range(count) if not n or numbers[n] != numbers[n - 1] + 1]
            for start, stop in zip(starts, [*starts[1:], count], strict=True):
                samples = {lead: rows[lead][start:stop].flatten() for lead in leads}
                yield Frames(numbers[start], stop - start, samples)
            done += count

    return from_parallel_signals(source, ParallelSignals(names, frames, 1 / duration, origin))


@contextmanager
def _through_edfio(source: Source) -> Iterator[None]:
    with source.blaming("edfio"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _header(source: Source, sample_bytes: int) -> tuple[bytes, list[int]]:
    """Return the header, and the bytes that each signal has in a data record."""
    try:
        header = source.read(256)
        count, _ = int(header[252:]), int(header[_COUNT])
        header += source.read(256 * max(count, 0))
        fields = header[256 + 216 * count :]
        sizes = [sample_bytes * int(fields[8 * n : 8 * n + 8]) for n in range(count)]
        if min(sizes) > 0 and len(header) == 256 * (count + 1):
            return header, sizes
    except ValueError:
        pass
    raise source.error("its header is damaged, or this is not EDF or BDF.")


def _blocks(source: Source, promised: int, record_bytes: int) -> Iterator[bytes]:
    """A file that is still being recorded promises -1 records."""
    if record_bytes > 32 * BLOCK_BYTES:
        raise source.error(f"its header is damaged: a data record would be {record_bytes:,} bytes.")
    size = 0
    while data := source.read(max(BLOCK_BYTES // record_bytes, 1) * record_bytes):
        size += len(data)
        if len(data) % record_bytes:
            break
        yield data
    if size % record_bytes or size < promised * record_bytes:
        raise source.error("it is shorter than its header says. Copy or save it again.")


def _origin(edf: Any) -> int | None:
    try:
        date = edf.startdatetime
    except ValueError:  # withheld, or not a date
        return None
    return None if date.isoformat().startswith(_ANONYMOUS) else start_in_nanoseconds(date)


def _onsets(header: bytes, sizes: list[int], data: bytes) -> list[Fraction]:
    """Each record of a discontinuous file begins its first annotation with its own time."""
    labels = [header[256 + 16 * n : 272 + 16 * n].strip()[1:] for n in range(len(sizes))]
    at = list(accumulate(sizes, initial=0))[labels.index(b"DF Annotations")]
    found = [_ONSET.match(data, start) for start in range(at, len(data), sum(sizes))]
    if not all(found):
        raise ValueError("a data record does not give its time")
    return [Fraction(onset[0].decode()) for onset in found if onset]


def _physical(source: Source, signal: Any) -> Array:
    """Ask for the ranges first: where it cannot parse them, edfio silently gives the counts."""
    if signal.physical_min == signal.physical_max or signal.digital_min == signal.digital_max:
        source.note(f"{shown(signal.label)} is not calibrated, and is read as counts")
    values: Array = signal.data
    return values
