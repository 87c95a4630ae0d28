"""A view of recordings: their names, samples and times, beside the runs of windows."""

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
from . import strips
from .recording import Recording
from .strips import NO_TIME

MOST_GAP_BYTES = 1 << 30  # that one read makes up


class UnknownRecording(InputError, KeyError):
    __str__ = InputError.__str__


@dataclass(frozen=True)
class RecordingView(View):
    recordings: Mapping[int, Recording] = field(default_factory=dict)
    numbers: Mapping[str, int] = field(default_factory=dict)

    @functools.cached_property
    def stored_samples(self) -> int:
        return sum(int(live.strips[:, 1].sum()) for live in self.runs)

    @property
    def size(self) -> int:
        return self.rows if self.settings.length else self.stored_samples

    @functools.cached_property
    def samples_for_kernel(self) -> tuple[PreparedSamples, ...]:
        return samples_for_kernel(self.runs)

    def number(self, name: Any) -> int:
        if not isinstance(name, str) or name not in self.numbers:
            raise UnknownRecording(
                f"there is no recording named {inputs.shown(name)}. recordings() lists them."
            )
        return self.numbers[name]

    def samples(self, number: int, start: int, stop: int) -> Array:
        """(channels, samples), with NaN for those that are not stored."""
        return read_samples(
            self.runs, self.settings.channels, number, self.recordings[number], start, stop
        ).T

    def times(self, number: int, start: int, stop: int) -> Array:
        recording = self.recordings[number]
        wanted = _checked_span(self.runs, number, recording, start, stop, 8)[0]
        return self.times_at(np.arange(*wanted[0]))

    def times_at(self, ids: Array) -> Array:
        """The datetime64 of each sample, or NaT."""
        times, numbers = np.full(len(ids), NO_TIME), ids >> OFFSET_BITS
        if not len(ids):  # as for most patterns in most polls of a watch
            return times.view("datetime64[ns]")
        order = np.argsort(numbers, kind="stable")
        for some in np.split(order, np.flatnonzero(np.diff(numbers[order], prepend=-1)))[1:]:
            if rate := self.recordings[int(numbers[some[0]])].rate:
                offsets = ids[some] & OFFSET_MASK
                times[some] = np.where(offsets >= rate.anchor, rate.time_of(offsets), NO_TIME)
        for live in self.runs:
            if "sample_times" in live.run.columns and len(held := live.strips):
                first, count, start = held[np.searchsorted(held[:, 0], ids, "right") - 1].T
                here = (ids >= first) & (ids - first < count) & (times == NO_TIME)
                times[here] = live.run.take("sample_times", (start + ids - first)[here])
        return times.view("datetime64[ns]")

    def between(self, since: int, until: int) -> Array:
        """The spans of ids whose time is known, from `since` and before `until`."""
        found = [strips.dated_between(live, since, until - 1) for live in self.runs]
        regular = [
            (
                number << OFFSET_BITS,
                max(r.expired, min(r.size, r.rate.first_offset_from(since))),
                min(r.size, r.rate.first_offset_from(until)),
            )
            for number, r in self.recordings.items()
            if r.rate
        ]
        table = np.array(regular, np.int64).reshape(-1, 3)
        return spans.united(np.concatenate([*found, table[:, :1] + table[:, 1:]]))

    def counts(self) -> dict[str, int]:
        samples = self.stored_samples
        return {"windows": self.rows, "recordings": len(self.recordings), "samples": samples}


def read_samples(
    runs: Sequence[LiveRun], channels: int, number: int, recording: Recording, start: int, stop: int
) -> Array:
    """(samples, channels) in the recording's dtype; or in float64, if integers would need a NaN."""
    dtype = np.dtype(recording.dtype)
    wanted, missing = _checked_span(runs, number, recording, start, stop, channels * dtype.itemsize)
    shape = spans.size(wanted), channels
    out = (
        np.full(shape, np.nan, dtype if dtype.kind == "f" else float)
        if missing
        else np.empty(shape, dtype)
    )
    strips.copy(runs, "samples", strips.packed(wanted), out)
    return out


def _checked_span(
    runs: Sequence[LiveRun], number: int, recording: Recording, start: int, stop: int, size: int
) -> tuple[Array, int]:
    """The ids to read, at `size` bytes each, and how many of them are not stored."""
    stop = min(stop, recording.size)
    wanted = (number << OFFSET_BITS) + np.array([[min(start, stop), stop]])
    count = spans.size(wanted)
    missing = count - strips.count_within(runs, wanted)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if missing * size > MOST_GAP_BYTES or count * size > memory:
        raise InputError(
            f"that is {count:,} samples of {inputs.shown(recording.name)}, of which {missing:,} "
            "are in gaps or expired: too many for memory. Ask for a part, with start and stop."
        )
    return wanted, missing
