"""A view of an index of recordings, which reads their names, samples and times at one moment."""

import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..kernels import spans
from ..kernels.layout import OFFSET_BITS, OFFSET_MASK, Array
from ..kernels.requests import PreparedSamples
from ..search.view import View
from ..storage.run import LiveRun, samples_for_kernel
from . import extents
from .extents import NO_TIME
from .recording import Recording

# Gaps take no space on disk, but a read fills them with NaN. This limits one read.
MOST_GAP_BYTES = 1 << 30


class UnknownRecording(InputError, KeyError):
    __str__ = InputError.__str__  # KeyError would put the message in quotes.


@dataclass(frozen=True)
class RecordingView(View):
    """A view whose rows are windows. It has the recordings by number, and their numbers by name."""

    recordings: Mapping[int, Recording] = field(default_factory=dict)
    numbers: Mapping[str, int] = field(default_factory=dict)

    @functools.cached_property
    def stored_samples(self) -> int:
        return sum(int(live.extents[:, 1].sum()) for live in self.runs)

    @property
    def size(self) -> int:
        """The number of windows, or of samples in an index of any length, which has no windows."""
        return self.rows if self.settings.length else self.stored_samples

    @functools.cached_property
    def samples_for_kernel(self) -> tuple[PreparedSamples, ...]:
        return samples_for_kernel(self.runs)

    def number(self, name: Any) -> int:
        """Return the number of the recording with this name, or raise UnknownRecording."""
        if not isinstance(name, str) or name not in self.numbers:
            raise UnknownRecording(
                f"there is no recording named {inputs.shown(name)}. recordings() lists them."
            )
        return self.numbers[name]

    def samples(self, number: int, start: int, stop: int) -> Array:
        """Read a range of offsets as (channels, samples). Samples that are not stored are NaN."""
        recording = self.recordings[number]
        return read_samples(self.runs, self.settings.channels, number, recording, start, stop).T

    def times(self, number: int, start: int, stop: int) -> Array:
        """Return the datetime64 of each sample in a range of offsets, or NaT if it has none."""
        recording = self.recordings[number]
        wanted, _ = _span_to_read(self.runs, number, recording, start, stop, bytes_per_sample=8)
        return self.times_at(np.arange(*wanted[0]))

    def times_at(self, ids: Array) -> Array:
        """Return the datetime64 of the sample with each id, or NaT if it has none."""
        times = np.full(len(ids), NO_TIME)
        if not len(ids):  # This is the case for most patterns in most polls of a watch.
            return times.view("datetime64[ns]")
        numbers = ids >> OFFSET_BITS
        order = np.argsort(numbers, kind="stable")
        group_starts = np.flatnonzero(np.diff(numbers[order], prepend=-1))
        for group in np.split(order, group_starts[1:]):
            if rate := self.recordings[int(numbers[group[0]])].rate:
                offsets = ids[group] & OFFSET_MASK
                times[group] = np.where(offsets >= rate.anchor, rate.time_of(offsets), NO_TIME)
        for live in self.runs:
            if "sample_times" in live.run.columns and len(stored := live.extents):
                firsts, counts, starts = stored[np.searchsorted(stored[:, 0], ids, "right") - 1].T
                in_run = (ids >= firsts) & (ids - firsts < counts) & (times == NO_TIME)
                times[in_run] = live.run.take("sample_times", (starts + ids - firsts)[in_run])
        return times.view("datetime64[ns]")

    def between(self, since: int, until: int) -> Array:
        """Return the id spans of the samples that have a time from `since` and before `until`."""
        by_timestamp = [extents.with_times_between(live, since, until - 1) for live in self.runs]
        by_rate = []
        for number, recording in self.recordings.items():
            if rate := recording.rate:
                start = max(recording.expired, min(recording.size, rate.first_offset_from(since)))
                stop = min(recording.size, rate.first_offset_from(until))
                first_id = number << OFFSET_BITS
                by_rate.append((first_id + start, first_id + stop))
        by_rate_spans = np.array(by_rate, np.int64).reshape(-1, 2)
        return spans.united(np.concatenate([*by_timestamp, by_rate_spans]))

    def counts(self) -> dict[str, int]:
        samples = self.stored_samples
        return {"windows": self.rows, "recordings": len(self.recordings), "samples": samples}


def read_samples(
    runs: Sequence[LiveRun], channels: int, number: int, recording: Recording, start: int, stop: int
) -> Array:
    """Read a range of offsets as (samples, channels). Samples that are not stored are NaN.

    The result has the recording's dtype, or float64 if that is an integer type and a NaN is needed.
    """
    dtype = np.dtype(recording.dtype)
    wanted, missing = _span_to_read(runs, number, recording, start, stop, channels * dtype.itemsize)
    shape = spans.size(wanted), channels
    if missing:
        out = np.full(shape, np.nan, dtype if dtype.kind == "f" else float)
    else:
        out = np.empty(shape, dtype)
    extents.read_into(runs, "samples", extents.pack(wanted), out)
    return out


def _span_to_read(
    runs: Sequence[LiveRun],
    number: int,
    recording: Recording,
    start: int,
    stop: int,
    bytes_per_sample: int,
) -> tuple[Array, int]:
    """Return the span of ids for a range of offsets, and how many of its samples are not stored.

    Raises InputError if the result of the read would be too large.
    """
    stop = min(stop, recording.size)
    wanted = (number << OFFSET_BITS) + np.array([[min(start, stop), stop]])
    count = spans.size(wanted)
    missing = count - extents.count_within(runs, wanted)
    physical_memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if missing * bytes_per_sample > MOST_GAP_BYTES or count * bytes_per_sample > physical_memory:
        raise InputError(
            f"that is {count:,} samples of {inputs.shown(recording.name)}, of which {missing:,} "
            "are in gaps or expired: too many for memory. Ask for a part, with start and stop."
        )
    return wanted, missing
