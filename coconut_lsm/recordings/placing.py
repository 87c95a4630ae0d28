"""Where a chunk goes in its recording: after the end, after a gap, or nowhere if it is resent."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .. import inputs
from ..errors import InputError
from ..kernels import spans
from ..kernels.layout import OFFSET_BITS, OFFSET_MASK, Array
from ..messages import Message, per_interface
from ..storage.record import Record
from ..summary._summarizer import Summarizer
from ..timestamps import LAST_NANOSECOND, TimeKind, same_rate
from .buffer import toggled
from .chunks import Chunk
from .rate import Rate
from .recording import Recording, label_of

MAX_RECORDINGS = 1 << (63 - OFFSET_BITS)
_COMPARED = 1 << 16  # samples at a time

Stored = Callable[[int, int], Array]  # a recording's samples between two offsets


class Conflict(InputError):
    """The chunk does not fit its recording's clock. `start` is the time of its first sample."""

    start: int


@dataclass(slots=True)
class Placed:
    first: int  # the id of its first sample
    values: Array
    times: Array | None
    label: bytes
    clocked: bool

    def part(self, start: int, stop: int) -> "Placed":
        times = self.times if self.times is None or len(self.times) == 1 else self.times[start:stop]
        return Placed(self.first + start, self.values[start:stop], times, self.label, self.clocked)


def place(chunk: Chunk, number: int, recording: Recording, stored: Stored) -> Placed:
    """What is new of the chunk, which may be nothing."""
    rate, values, offset = _rate(chunk, recording), chunk.values, recording.size
    if rate and chunk.start is not None:
        offset = rate.nearest_offset(chunk.start)
    elif chunk.offset is not None:
        offset = max(offset, chunk.offset)
    if rate and offset < recording.size:
        _require_resent(chunk, offset, recording, rate, stored)
        values, offset = values[recording.size - offset :], recording.size
    end = offset + len(values)
    if number >= MAX_RECORDINGS or end > OFFSET_MASK >> 1:
        raise InputError(
            f"an index takes {MAX_RECORDINGS:,} recordings in its life, of {OFFSET_MASK >> 1:,} "
            "samples each, gaps included. Start a new one."
        )
    if rate and rate.time_of(end - 1) > LAST_NANOSECOND:
        raise InputError(
            f"at {rate.hertz:g} Hz, the samples would pass the year 2261. Check the rate."
        )
    clocked = bool(rate) or chunk.times is not None
    return Placed(
        number << OFFSET_BITS | offset, values, chunk.times, label_of(chunk.name, rate), clocked
    )


def _rate(chunk: Chunk, recording: Recording) -> Rate | None:
    """The recording's regular clock once it has the chunk."""
    rate, regular = recording.rate, chunk.rate is not None or chunk.start is not None
    if not regular and chunk.times is None:
        return rate
    name = inputs.shown(chunk.name)
    if rate and chunk.times is not None:
        raise InputError(
            Message(
                f"{name} has a rate of {rate.hertz:g} Hz. ",
                per_interface(
                    python="Pass start in place of times, or use another name.",
                    command_line="These samples each have a time, so give them another --name.",
                ),
            ),
        )
    if recording.dated and regular:
        raise InputError(
            Message(
                f"{name} has a time for each sample. ",
                per_interface(
                    python="Pass times, or use another name.",
                    command_line="These samples have a rate, so give them another --name.",
                ),
            ),
        )
    if rate and chunk.rate and not same_rate(chunk.rate, rate.hertz, len(chunk.values)):
        ends = rate.time_of(recording.size)
        raise _conflict(
            f"the samples have a rate of {chunk.rate:.10g} Hz, but {name} has "
            f"{rate.hertz:.10g} Hz, from {shown(rate.start)} to {shown(ends)}. Resample them, or "
            "use another name.",
            ends if chunk.start is None else chunk.start,
        )
    if rate or not regular:
        return rate
    if chunk.rate is None:
        raise InputError(f"start needs a rate, since {name} has none yet. Pass rate, in Hz.")
    return Rate(chunk.rate, chunk.start or 0, max(recording.size, chunk.offset or 0))


def _require_resent(
    chunk: Chunk, offset: int, recording: Recording, rate: Rate, stored: Stored
) -> None:
    """Raise unless the samples before the end are those stored there, or have expired."""
    end, other = min(recording.size, offset + len(chunk.values)), offset
    if offset >= rate.anchor:
        for start in range(max(offset, recording.expired), end, _COMPARED):
            old = stored(start, min(end, start + _COMPARED)).astype(np.float64)
            new = chunk.values[start - offset :][: len(old)].astype(np.float64)
            if (differ := ((old != new) & ~(np.isnan(old) & np.isnan(new))).any(axis=1)).any():
                other = start + int(differ.argmax())
                break
        else:
            return
    assert chunk.start is not None
    raise _conflict(
        f"the samples start at {shown(chunk.start)}, before the end of {inputs.shown(chunk.name)} "
        f"at {shown(rate.time_of(recording.size))}, and the one at {shown(rate.time_of(other))} is "
        "not what is stored there. Append in order of time, or use another name.",
        chunk.start,
    )


def _conflict(text: str, start: int) -> Conflict:
    conflict = Conflict(text)
    conflict.start = start
    return conflict


def shown(time: int) -> str:
    return f"{np.datetime64(time // 1000, 'us')}Z"


def record_of(chunks: Sequence[Placed], summarizer: Summarizer, sequence: int) -> Record:
    """For ascending chunks, none of them empty. They are cut into the widest rows that all fill."""
    counts = [len(chunk.values) for chunk in chunks]
    each_dated = any(chunk.times is not None and len(chunk.times) > 1 for chunk in chunks)
    width = 1 if each_dated else math.gcd(*counts)
    rows = [count // width for count in counts]
    values = inputs.stored(np.concatenate([chunk.values for chunk in chunks])).reshape(
        sum(rows), -1
    )
    if len(values) == 1:
        ids = chunks[0].first.to_bytes(8, "little")
    else:
        ids = spans.members(
            np.array([chunk.first for chunk in chunks]), np.array(rows), width
        ).tobytes()
    times, labels = bytearray(), list[bytes | None]()
    for chunk, count in zip(chunks, rows, strict=True):
        given = bytes(8) if chunk.times is None else toggled(chunk.times).tobytes()
        times += given * (8 * count // len(given))
        labels += [chunk.label] * count
    clock = TimeKind.DATES if any(chunk.clocked for chunk in chunks) else TimeKind.ARRIVAL
    return Record(
        values, ids, bytes(times), summarizer.checksums(values), labels, clock, sequence=sequence
    )
