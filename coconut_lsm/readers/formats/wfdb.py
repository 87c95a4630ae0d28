"""Read PhysioNet's WFDB records through the wfdb package."""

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
from ..source.source import Source

BLOCK_SAMPLES = BATCH_BYTES // 8

# This signal format stores each sample as its difference from the previous one.
_DIFFERENCE_FORMAT = "8"


def read_wfdb(source: Source) -> Iterator[Batch]:
    wfdb = source.import_library("wfdb", "wfdb")
    if not source.path.endswith(".hea"):
        raise source.error("a WFDB record is read from its header, an unzipped file named *.hea.")
    # The path is made absolute, so that wfdb cannot take it for a URL and fetch it.
    path = os.path.abspath(source.path).removesuffix(".hea")
    with source.translating_errors("wfdb"):
        header = wfdb.rdheader(path, rd_segments=True)
    has_differences = _has_differences(header)

    def read_frames(channels: list[int]) -> Iterator[Frames]:
        channels = sorted(channels)
        last_samples = [0] * len(channels)
        for start, stop in _frame_ranges(header):
            overlap = 1 if has_differences and start > 0 else 0
            with source.translating_errors("wfdb"):
                record = wfdb.rdrecord(
                    path,
                    start - overlap,
                    stop,
                    channels,
                    physical=not has_differences,
                    smooth_frames=False,
                )
                if has_differences:
                    _continue_sums(record, last_samples, overlap)
                    record.dac(expanded=True, inplace=True)
            source.report_fraction(stop or 1, header.sig_len or 1)
            samples_per_frame = [count or 1 for count in record.samps_per_frame]
            samples = {
                channel: np.array(signal[overlap * count :])
                for channel, signal, count in zip(
                    channels, record.e_p_signal, samples_per_frame, strict=True
                )
            }
            frame_count = len(samples[channels[0]]) // samples_per_frame[0]
            if frame_count:
                yield Frames(start, frame_count, samples)

    names = header.sig_name or [""] * header.n_sig
    origin = start_in_nanoseconds(header.base_datetime)
    return from_parallel_signals(
        source, ParallelSignals(names, read_frames, Fraction(header.fs), origin)
    )


def _has_differences(header: Any) -> bool:
    return _DIFFERENCE_FORMAT in (getattr(header, "fmt", None) or ())


def _frame_ranges(header: Any) -> list[tuple[int, int | None]]:
    """Return the start and stop of each range of frames to read. A stop of None is the end."""
    if not header.sig_len:
        return [(0, None)]
    if any(map(_has_differences, getattr(header, "segments", ()))):
        # Differences add up correctly only from the start of a segment, so each is read whole.
        starts = sorted({0, *np.cumsum(header.seg_len).tolist()} - {header.sig_len})
    else:
        starts = list(range(0, header.sig_len, max(BLOCK_SAMPLES // header.n_sig, 1)))
    return list(zip(starts, [*starts[1:], header.sig_len], strict=True))


def _continue_sums(record: Any, last_samples: list[int], overlap: int) -> None:
    """Shift the signals that are stored as differences, so that they continue the previous read.

    wfdb restarts its running sum at each read. Reads therefore overlap by one frame, and each
    signal is shifted to agree on that frame with `last_samples`, which this function updates.
    """
    for channel, samples in enumerate(record.e_d_signal):
        if record.fmt[channel] != _DIFFERENCE_FORMAT:
            continue
        samples = samples.astype(np.int64)
        if overlap:
            last_shared = (record.samps_per_frame[channel] or 1) - 1
            samples += last_samples[channel] - samples[last_shared]
        record.e_d_signal[channel] = samples
        last_samples[channel] = int(samples[-1])
