"""A view: the runs that an index held at one moment. Nothing in it ever changes."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import inputs
from ..clock import Clock
from ..errors import InputError
from ..kernels.layout import HIGHEST, LOWEST, OFFSET_BITS, Array
from ..kernels.twin_search import Target
from ..storage.run import LiveRun, Run
from ..storage.settings import Settings
from ..storage.strips import Recording, read_samples
from ..summary._summarizer import Summarizer


class UnknownRecording(InputError, KeyError):
    __str__ = InputError.__str__


@dataclass(frozen=True)
class View:
    settings: Settings
    summarizer: Summarizer
    runs: Sequence[LiveRun]  # from oldest to newest
    clock: Clock = Clock.ARRIVAL
    recordings: Mapping[int, Recording] = field(default_factory=dict)
    cache: dict[Any, Any] = field(default_factory=dict)

    @functools.cached_property
    def rows(self) -> int:
        return sum(live.rows for live in self.runs)

    @functools.cached_property
    def unfiltered(self) -> tuple[list[Run], tuple[Target, ...]]:
        runs = [live for live in self.runs if live.rows]
        targets = tuple((live.run.part, live.dead, LOWEST, HIGHEST, LOWEST) for live in runs)
        return [live.run for live in runs], targets

    def find(self, ids: Array) -> Iterator[tuple[Run, Array, Array]]:
        """Each run that holds some of `ids` alive, which of them, and their rows."""
        for live in self.runs:
            which, rows = live.find(ids)
            if len(which):
                yield live.run, which, rows

    def series(self, ids: Array) -> Array:
        found = list(self.find(ids))
        missing = np.ones(len(ids), bool)
        for _, which, _ in found:
            missing[which] = False
        if missing.any():
            raise KeyError(f"there is no series with the id {ids[missing.argmax()]}")
        groups = [
            (which[some], values) for run, which, rows in found for some, values in run.series(rows)
        ]
        dtype = np.result_type(*{values.dtype for _, values in groups} or [np.float64])
        out = np.empty((len(ids), self.settings.length), dtype)
        for which, values in groups:
            out[which] = values
        return out

    @functools.cached_property
    def numbers(self) -> dict[str, int]:
        return {recording.name: number for number, recording in self.recordings.items()}

    def number(self, name: Any) -> int:
        if not isinstance(name, str) or name not in self.numbers:
            raise UnknownRecording(
                f"there is no recording named {inputs.shown(name)}. recordings() lists them."
            )
        return self.numbers[name]

    def samples(self, number: int, start: int, stop: int) -> Array:
        recording, base = self.recordings[number], number << OFFSET_BITS
        stop = min(stop, recording.size)
        pieces = read_samples(
            [live.run for live in self.runs], base + min(start, stop), base + stop
        )
        return np.concatenate(
            [np.empty(0, recording.dtype), *(p.astype(recording.dtype) for p in pieces)]
        )
