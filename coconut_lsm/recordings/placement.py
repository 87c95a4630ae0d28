"""Decides the offset at which a chunk goes into its recording, and encodes it as a log record.

A chunk usually follows the last sample. With a later start, it leaves a gap. With an earlier start,
it must repeat the stored samples, and only the samples after them are new.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .. import inputs
from ..columns import LABELS
from ..errors import InputError
from ..kernels import spans
from ..kernels.layout import OFFSET_BITS, OFFSET_MASK, Array
from ..messages import input_error, per_interface
from ..storage.record import Record
from ..summary._summarizer import Summarizer
from ..timestamps import LAST_NANOSECOND, TimeKind, same_rate
from .buffer import convert_log_times
from .chunks import Chunk
from .rate import Rate
from .recording import Recording, encode_label

MAX_RECORDINGS = 1 << (63 - OFFSET_BITS)
_MAX_SAMPLES = OFFSET_MASK >> 1  # per recording
_SAMPLES_PER_COMPARISON = 1 << 16

ReadStored = Callable[[int, int], Array]  # returns a recording's samples between two offsets


class Conflict(InputError):
    """A chunk has another rate than its recording, or other samples for the same times.

    `start` is the time of the chunk's first sample.
    """

    start: int


@dataclass(slots=True)
class PlacedChunk:
    """New samples whose place in their recording has been decided."""

    first_id: int
    values: Array  # (samples, channels)
    times: Array | None  # one per sample, or one for all
    label: bytes
    has_times: bool  # whether the samples have times, from a rate or from `times`

    def part(self, start: int, stop: int) -> "PlacedChunk":
        times = self.times
        if times is not None and len(times) != 1:
            times = times[start:stop]
        values = self.values[start:stop]
        return PlacedChunk(self.first_id + start, values, times, self.label, self.has_times)


def place(chunk: Chunk, number: int, recording: Recording, read_stored: ReadStored) -> PlacedChunk:
    """Place a chunk in the recording with this number, and return its new samples.

    The result has no samples if all of them were stored before.
    """
    rate = _rate_after(chunk, recording)
    values = chunk.values
    offset = recording.size
    if rate and chunk.start is not None:
        offset = rate.nearest_offset(chunk.start)
    elif chunk.offset is not None:
        offset = max(offset, chunk.offset)
    if rate and offset < recording.size:
        _require_same_as_stored(chunk, offset, recording, rate, read_stored)
        values = values[recording.size - offset :]
        offset = recording.size
    end = offset + len(values)
    if number >= MAX_RECORDINGS or end > _MAX_SAMPLES:
        raise InputError(
            f"an index takes {MAX_RECORDINGS:,} recordings in its life, of {_MAX_SAMPLES:,} "
            "samples each, gaps included. Start a new one."
        )
    if rate and rate.time_of(end - 1) > LAST_NANOSECOND:
        raise InputError(
            f"at {rate.hertz:g} Hz, the samples would pass the year 2261. Check the rate."
        )
    first_id = number << OFFSET_BITS | offset
    has_times = bool(rate) or chunk.times is not None
    return PlacedChunk(first_id, values, chunk.times, encode_label(chunk.name, rate), has_times)


def _rate_after(chunk: Chunk, recording: Recording) -> Rate | None:
    """Return the rate that the recording will have once the chunk is appended.

    A recording has either one rate or a timestamp per sample. A chunk that disagrees is refused.
    """
    rate = recording.rate
    chunk_uses_rate = chunk.rate is not None or chunk.start is not None
    if not chunk_uses_rate and chunk.times is None:
        return rate
    name = inputs.shown(chunk.name)
    if rate and chunk.times is not None:
        raise input_error(
            f"{name} has a rate of {rate.hertz:g} Hz. ",
            per_interface(
                python="Pass start in place of times, or use another name.",
                command_line="These samples each have a time, so give them another --name.",
            ),
        )
    if recording.has_sample_times and chunk_uses_rate:
        raise input_error(
            f"{name} has a time for each sample. ",
            per_interface(
                python="Pass times, or use another name.",
                command_line="These samples have a rate, so give them another --name.",
            ),
        )
    if rate and chunk.rate and not same_rate(chunk.rate, rate.hertz, len(chunk.values)):
        end_time = rate.time_of(recording.size)
        raise _conflict(
            f"the samples have a rate of {chunk.rate:.10g} Hz, but {name} has "
            f"{rate.hertz:.10g} Hz, from {_format_time(rate.start)} to {_format_time(end_time)}. "
            "Resample them, or use another name.",
            end_time if chunk.start is None else chunk.start,
        )
    if rate or not chunk_uses_rate:
        return rate
    if chunk.rate is None:
        raise InputError(f"start needs a rate, since {name} has none yet. Pass rate, in Hz.")
    return Rate(chunk.rate, chunk.start or 0, max(recording.size, chunk.offset or 0))


def _require_same_as_stored(
    chunk: Chunk, offset: int, recording: Recording, rate: Rate, read_stored: ReadStored
) -> None:
    """Raise Conflict unless the chunk repeats the stored samples that it overlaps.

    Samples that have expired cannot be compared, and are accepted. Samples before the rate's anchor
    have no times, so a chunk that starts there always conflicts.
    """
    conflict_offset = offset
    if offset >= rate.anchor:
        end = min(recording.size, offset + len(chunk.values))
        for start in range(max(offset, recording.expired), end, _SAMPLES_PER_COMPARISON):
            old = read_stored(start, min(end, start + _SAMPLES_PER_COMPARISON)).astype(np.float64)
            new = chunk.values[start - offset :][: len(old)].astype(np.float64)
            both_gaps = np.isnan(old) & np.isnan(new)
            differs = ((old != new) & ~both_gaps).any(axis=1)
            if differs.any():
                conflict_offset = start + int(differs.argmax())
                break
        else:
            return
    assert chunk.start is not None
    raise _conflict(
        f"the samples start at {_format_time(chunk.start)}, before the end of "
        f"{inputs.shown(chunk.name)} at {_format_time(rate.time_of(recording.size))}, and the one "
        f"at {_format_time(rate.time_of(conflict_offset))} is not what is stored there. Append in "
        "order of time, or use another name.",
        chunk.start,
    )


def _conflict(message: str, start: int) -> Conflict:
    conflict = Conflict(message)
    conflict.start = start
    return conflict


def _format_time(time: int) -> str:
    return f"{np.datetime64(time // 1000, 'us')}Z"


def record_of(chunks: Sequence[PlacedChunk], summarizer: Summarizer, sequence: int) -> Record:
    """Encode chunks as one log record. They must be in order of id, and none may be empty.

    All the rows of a record have one width, so the chunks are cut into the widest rows that divide
    each of them. A row has only one time, so samples with their own timestamps get a row each.
    """
    sample_counts = [len(chunk.values) for chunk in chunks]
    has_sample_times = any(chunk.times is not None and len(chunk.times) > 1 for chunk in chunks)
    width = 1 if has_sample_times else math.gcd(*sample_counts)
    row_counts = [count // width for count in sample_counts]
    samples = inputs.stored(np.concatenate([chunk.values for chunk in chunks]))
    values = samples.reshape(sum(row_counts), -1)
    if len(values) == 1:
        ids = chunks[0].first_id.to_bytes(8, "little")
    else:
        first_ids = np.array([chunk.first_id for chunk in chunks])
        ids = spans.members(first_ids, np.array(row_counts), width).tobytes()
    times = bytearray()
    labels: list[bytes | None] = []
    for chunk, rows in zip(chunks, row_counts, strict=True):
        given = bytes(8) if chunk.times is None else convert_log_times(chunk.times).tobytes()
        times += given * (8 * rows // len(given))  # A single time is repeated for every row.
        labels += [chunk.label] * rows
    time_kind = TimeKind.DATES if any(chunk.has_times for chunk in chunks) else TimeKind.ARRIVAL
    checksums = summarizer.checksums(values)
    texts = {LABELS.name: labels}
    return Record(values, ids, bytes(times), checksums, texts, time_kind, sequence=sequence)
