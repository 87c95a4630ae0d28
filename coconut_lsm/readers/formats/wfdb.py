"""PhysioNet's WFDB records, through wfdb."""

import os
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from ..assemble.parallel_signals import (
    Frames,
    ParallelSignals,
    from_parallel_signals,
    start_in_nanoseconds,
)
from ..batch import BATCH_BYTES, Batch
from ..source.file import Source

PIECE_SAMPLES = BATCH_BYTES // 8

_DIFFERENCES = "8"  # the signal format that stores each sample's step from the one before


def read_wfdb(source: Source) -> Iterator[Batch]:
    wfdb = source.library("wfdb", "wfdb")
    if not source.path.endswith(".hea"):
        raise source.error("a WFDB record is read from its header, an unzipped file named *.hea.")
    path = os.path.abspath(source.path).removesuffix(".hea")  # wfdb would fetch a URL
    with source.blaming("wfdb"):
        header = wfdb.rdheader(path, rd_segments=True)
    summed = _DIFFERENCES in (getattr(header, "fmt", None) or ())

    def frames(leads: list[int]) -> Iterator[Frames]:
        leads, last = sorted(leads), [0] * len(leads)
        for start, stop in _spans(header):
            back = int(summed and start > 0)
            with source.blaming("wfdb"):
                record = wfdb.rdrecord(
                    path, start - back, stop, leads, physical=not summed, smooth_frames=False
                )
                if summed:
                    _carry_sums(record, last, back)
                    record.dac(expanded=True, inplace=True)
            source.advance_share(stop or 1, header.sig_len or 1)
            counts = [count or 1 for count in record.samps_per_frame]
            samples = [x[back * n :] for x, n in zip(record.e_p_signal, counts, strict=True)]
            if length := len(samples[0]) // counts[0]:
                yield Frames(start, length, dict(zip(leads, map(np.array, samples), strict=True)))

    names = header.sig_name or [""] * header.n_sig
    origin = start_in_nanoseconds(header.base_datetime)
    return from_parallel_signals(
        source, ParallelSignals(names, frames, Fraction(header.fs), origin)
    )


def _spans(header: Any) -> list[tuple[int, int | None]]:
    if not header.sig_len:
        return [(0, None)]
    starts = list(range(0, header.sig_len, max(PIECE_SAMPLES // header.n_sig, 1)))
    if any(_DIFFERENCES in (part.fmt or ()) for part in getattr(header, "segments", ()) if part):
        starts = sorted({0, *np.cumsum(header.seg_len).tolist()} - {header.sig_len})
    return list(zip(starts, [*starts[1:], header.sig_len], strict=True))


def _carry_sums(record: Any, last: list[int], back: int) -> None:
    """wfdb begins the sum again at each read, so reads overlap by a frame and are made to agree."""
    for lead, samples in enumerate(record.e_d_signal):
        if record.fmt[lead] == _DIFFERENCES:
            samples = record.e_d_signal[lead] = samples.astype(np.int64)
            if back:
                samples += last[lead] - samples[(record.samps_per_frame[lead] or 1) - 1]
            last[lead] = int(samples[-1])
