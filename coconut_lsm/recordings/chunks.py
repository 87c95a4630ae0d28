"""Checks the samples and times that a caller appends to a recording."""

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

# A run stores all its samples in one dtype, which may be float64. Larger integers would be rounded.
_MAX_INTEGER = 2**53
_SAMPLES_PER_CHECK = 1 << 16
_MAX_PYTHON_LOOP_VALUES = 8  # For so few values, a Python loop is faster than NumPy.


@dataclass(slots=True)
class Chunk:
    """Samples to append to one recording. Times are nanoseconds since 1970.

    A chunk may have a `start` and a `rate`, or `times`, but not both kinds.
    """

    name: str
    values: Array  # (samples, channels); their range is checked later, by `check_values`
    start: int | None = None
    rate: float | None = None
    times: Array | None = None  # one per sample, or one for all
    offset: int | None = None  # the offset of the first sample, if a file states it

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
        """Check and convert the arguments of `append`. The chunks of one write share an `order`."""
        if not inputs.text(name, "the recording's name"):
            raise InputError("the recording's name is empty. Give it one.")
        times_given = start is not None or times is not None
        chunk = cls(name, as_samples(samples, channels, name, order, times_given))
        if times is not None and (start is not None or rate is not None):
            raise InputError("pass either times, or rate and start, but not both.")
        if rate is not None:
            chunk.rate = timestamps.parse_rate(rate, "rate")
        if start is not None:
            chunk.start = parse_date(start, "start")
        if times is not None:
            chunk.times, one_for_all = _parse_dates(times, "times")
            if len(chunk.times) != len(chunk.values) and not one_for_all:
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
    def many(cls, channels: int, chunks: Any, **timing: Any) -> list["Chunk"]:
        """Check and convert the arguments of `append_many`.

        `timing` has `start`, `rate` and `times`. Each is either one value for all the chunks, or a
        mapping that has values for some of their names.
        """
        if not isinstance(chunks, Mapping):
            raise InputError(
                f"append_many takes a mapping from names to samples, not {inputs.shown(chunks)}."
            )
        per_name = {key: value for key, value in timing.items() if isinstance(value, Mapping)}
        for key, mapping in per_name.items():
            if unknown := mapping.keys() - chunks.keys():
                raise InputError(
                    f"{key} names {inputs.shown(unknown.pop())}, which has no samples."
                )
        # Dates that the chunks share are parsed once here, instead of once per chunk.
        for key in ("start", "times"):
            if key not in per_name and timing[key] is not None:
                timing[key] = _parse_dates(timing[key], key)
        check = functools.partial(cls.checked, channels, order=ChannelOrder())
        checked = []
        for name, samples in chunks.items():
            own = {key: mapping.get(name) for key, mapping in per_name.items()}
            checked.append(check(name, samples, **(timing | own)))
        return checked

    def check_values(self, summarizer: Summarizer) -> None:
        """Raise an InputError that names the first value that is infinite or too large to store."""
        values = self.values
        limit = summarizer.max_magnitude if values.dtype.kind == "f" else _MAX_INTEGER
        if _all_within(values, limit):
            return
        position = _first_beyond(values, limit)
        value = next(one for one in values[position] if not _all_within(np.array([one]), limit))
        what = "an infinity" if np.isinf(value) else f"{value}, beyond {limit:g},"
        raise InputError(
            f"the samples have {what} at position {position}, for {inputs.shown(self.name)}. "
            "Use NaN for a gap, or scale them."
        )


def _all_within(values: Array, limit: float) -> bool:
    """Return whether every value is NaN, or at most `limit` in magnitude."""
    if values.size <= _MAX_PYTHON_LOOP_VALUES:
        return not any(abs(value) > limit for value in values.ravel().tolist())
    low = np.fmin.reduce(values, None).item()
    high = np.fmax.reduce(values, None).item()
    return not (low < -limit or high > limit)


def _first_beyond(values: Array, limit: float) -> int:
    """Return the position of the first sample that exceeds the limit. There must be one."""
    start = 0
    while _all_within(values[start : start + _SAMPLES_PER_CHECK], limit):
        start += _SAMPLES_PER_CHECK
    return next(at for at in range(start, len(values)) if not _all_within(values[at], limit))


class _ParsedDates(NamedTuple):
    times: Array
    one_for_all: bool  # True for a single date, and False for a list, even a list of one


def _parse_dates(values: Any, name: str) -> _ParsedDates:
    if isinstance(values, _ParsedDates):
        return values
    times = timestamps.parse_dates(values, name)
    return _ParsedDates(times, len(times) == 1 and np.ndim(values) == 0)


def parse_date(value: Any, name: str) -> int:
    """Convert one date to nanoseconds since 1970.

    A number is refused, because it might mean samples, seconds or nanoseconds.
    """
    return timestamps.single(_parse_dates(value, name).times, name)
