"""What callers append to a recording, checked once."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import inputs, timestamps
from ..errors import InputError
from ..kernels.layout import Array
from ..readers import Batch, ChannelOrder, as_samples
from ..summary._summarizer import Summarizer


@dataclass(slots=True)
class Chunk:
    """Times are nanoseconds since 1970."""

    name: str
    values: Array  # (samples, channels); `check_values` checks them
    start: int | None = None
    rate: float | None = None
    times: Array | None = None  # one for each sample, or one for all
    offset: int | None = None  # where a file says that it goes

    @classmethod
    def checked(
        cls,
        channels: int,
        name: Any,
        samples: Any,
        start: Any = None,
        rate: Any = None,
        times: Any = None,
        order: ChannelOrder | None = None,
    ) -> "Chunk":
        """The chunks of one write share an `order`."""
        if not inputs.text(name, "the recording's name"):
            raise InputError("the recording's name is empty. Give it one.")
        times_given = start is not None or times is not None
        chunk = cls(name, as_samples(samples, channels, name, order, times_given))
        if times is not None and (start is not None or rate is not None):
            raise InputError("pass either times, or rate and start: a chunk has one clock.")
        if rate is not None:
            chunk.rate = timestamps.parse_rate(rate, "rate")
        if start is not None:
            chunk.start = moment(start, "start")
        if times is not None:
            chunk.times, for_all = _dates(times, "times")
            if len(chunk.times) != len(chunk.values) and not for_all:
                raise InputError(
                    f"times has {len(chunk.times):,} entries for {len(chunk.values):,} samples of "
                    f"{inputs.shown(name)}. Pass one for each sample, or one date for all."
                )
        return chunk

    @classmethod
    def of_batch(cls, channels: int, batch: Batch) -> "Chunk":
        chunk = cls.checked(
            channels, batch.recording, batch.values, batch.start, batch.rate, batch.times
        )
        chunk.offset = batch.offset
        return chunk

    @classmethod
    def many(cls, channels: int, chunks: Any, **clock: Any) -> list["Chunk"]:
        """Each part of the clock is one for all, or a mapping that has one for some names."""
        if not isinstance(chunks, Mapping):
            raise InputError(
                f"append_many takes a mapping from names to samples, not {inputs.shown(chunks)}."
            )
        own = {part: given for part, given in clock.items() if isinstance(given, Mapping)}
        for part, given in own.items():
            if unknown := given.keys() - chunks.keys():
                raise InputError(
                    f"{part} names {inputs.shown(unknown.pop())}, which has no samples."
                )
        for part in ("start", "times"):  # text is read once, and not for each chunk
            if part not in own and clock[part] is not None:
                clock[part] = _dates(clock[part], part)
        checked = functools.partial(cls.checked, channels, order=ChannelOrder())
        return [
            checked(name, samples, **clock | {p: v.get(name) for p, v in own.items()})
            for name, samples in chunks.items()
        ]

    def check_values(self, summarizer: Summarizer) -> None:
        """Runs keep the samples of all recordings in one dtype, which may be float64."""
        values = self.values
        most = summarizer.most if values.dtype.kind == "f" else 2**53
        if within(values, most):
            return
        for start in range(0, len(values), step := 1 << 16):
            if not within(part := values[start : start + step], most):
                at = next(at for at in range(len(part)) if not within(part[at], most))
                value = next(value for value in part[at] if not within(np.array([value]), most))
                what = "an infinity" if np.isinf(value) else f"{value}, beyond {most:g},"
                raise InputError(
                    f"the samples have {what} at position {start + at}, for "
                    f"{inputs.shown(self.name)}. Use NaN for a gap, or scale them."
                )


def within(values: Array, most: float) -> bool:
    """Whether each is NaN, or no larger in size than `most`."""
    if values.size <= 8:
        return not any(abs(value) > most for value in values.ravel().tolist())
    low, high = (side.reduce(values, None).item() for side in (np.fmin, np.fmax))
    return not (low < -most or high > most)


class _Dates(NamedTuple):
    times: Array
    for_all: bool  # one date was given, and not a list of one


def _dates(values: Any, name: str) -> _Dates:
    if isinstance(values, _Dates):
        return values
    times = timestamps.parse_dates(values, name)
    return _Dates(times, len(times) == 1 and np.ndim(values) == 0)


def moment(value: Any, name: str) -> int:
    """One date. A number is refused, since it might mean samples, seconds or nanoseconds."""
    return timestamps.single(_dates(value, name).times, name)
