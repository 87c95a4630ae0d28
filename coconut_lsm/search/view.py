"""A view: the runs that an index held at one moment. Nothing in it ever changes."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..kernels.layout import Array
from ..kernels.requests import PreparedSamples, SearchSource
from ..storage.run import LiveRun, Run, join_groups
from ..storage.settings import Settings
from ..summary._summarizer import Summarizer
from ..timestamps import TimeKind

Selection = tuple[list[Run], tuple[SearchSource, ...]]


@dataclass(frozen=True)
class View:
    settings: Settings
    summarizer: Summarizer
    runs: Sequence[LiveRun]  # from oldest to newest
    clock: TimeKind = TimeKind.ARRIVAL
    cache: dict[Any, Any] = field(default_factory=dict)

    @functools.cached_property
    def rows(self) -> int:
        return sum(live.rows for live in self.runs)

    @functools.cached_property
    def unfiltered(self) -> Selection:
        runs = [live for live in self.runs if live.rows]
        return [live.run for live in runs], tuple([live.unfiltered for live in runs])

    @property
    def size(self) -> int:
        """What `len` gives."""
        return self.rows

    @functools.cached_property
    def samples_for_kernel(self) -> tuple[PreparedSamples, ...]:
        return ()

    def find(self, ids: Array) -> Iterator[tuple[Run, Array, Array]]:
        """Each run that holds some of `ids` alive, which of them, and their rows."""
        for live in self.runs:
            which, rows = live.find(ids)
            if len(which):
                yield live.run, which, rows

    def require(self, ids: Array) -> list[tuple[Run, Array, Array]]:
        """As `find`. Raises KeyError unless every id is alive."""
        found, missing = list(self.find(ids)), np.ones(len(ids), bool)
        for _, which, _ in found:
            missing[which] = False
        if missing.any():
            raise KeyError(f"there is no series with the id {ids[missing.argmax()]}")
        return found

    def series(self, ids: Array) -> Array:
        groups = series_in(self.require(ids))
        rows = join_groups(groups) if groups else np.empty(0)
        return rows.reshape(len(ids), *self.settings.shape.array_shape)

    def counts(self) -> dict[str, int]:
        return {"series": self.rows}


def series_in(found: list[tuple[Run, Array, Array]]) -> list[tuple[Array, Array]]:
    """The values of what `View.find` found, in groups of one dtype: (which ids, values)."""
    return [
        (which[some], values) for run, which, rows in found for some, values in run.series(rows)
    ]
