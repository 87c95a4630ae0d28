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

# The runs that a search visits, and for each one the form in which the kernel takes it.
Selection = tuple[list[Run], tuple[SearchSource, ...]]


@dataclass(frozen=True)
class View:
    """A search reads one view, so writes and merges that happen meanwhile do not affect it."""

    settings: Settings
    summarizer: Summarizer
    runs: Sequence[LiveRun]  # From oldest to newest, including those of the memtables.
    time_kind: TimeKind = TimeKind.ARRIVAL
    cache: dict[Any, Any] = field(default_factory=dict)  # Results derived from these runs.

    @functools.cached_property
    def rows(self) -> int:
        """The number of live rows."""
        return sum(live.rows for live in self.runs)

    @functools.cached_property
    def unfiltered(self) -> Selection:
        """The selection of every live row."""
        runs = [live for live in self.runs if live.rows]
        return [live.run for live in runs], tuple([live.unfiltered for live in runs])

    @property
    def size(self) -> int:
        """What `len(index)` returns. A view of recordings may count samples in place of rows."""
        return self.rows

    @functools.cached_property
    def samples_for_kernel(self) -> tuple[PreparedSamples, ...]:
        """The samples that windows refer to. Only a view of recordings has any."""
        return ()

    def find(self, ids: Array) -> Iterator[tuple[Run, Array, Array]]:
        """Yield each run that holds any of these ids alive, their places in `ids`, and the rows."""
        for live in self.runs:
            places, rows = live.find(ids)
            if len(places):
                yield live.run, places, rows

    def require(self, ids: Array) -> list[tuple[Run, Array, Array]]:
        """List what `find` yields. Raises KeyError unless every id is alive."""
        found = list(self.find(ids))
        missing = np.ones(len(ids), bool)
        for _, places, _ in found:
            missing[places] = False
        if missing.any():
            raise KeyError(f"there is no series with the id {ids[missing.argmax()]}")
        return found

    def series(self, ids: Array) -> Array:
        """Read the values of these ids, in the order given. Raises KeyError for an unknown id."""
        groups = series_in(self.require(ids))
        rows = join_groups(groups) if groups else np.empty(0)
        return rows.reshape(len(ids), *self.settings.shape.array_shape)

    def counts(self) -> dict[str, int]:
        """Return the counts that `stats()` reports for this kind of index."""
        return {"series": self.rows}


def series_in(found: list[tuple[Run, Array, Array]]) -> list[tuple[Array, Array]]:
    """Read the values of what `View.find` found, as groups of (places in the ids, values).

    The values within a group have one dtype.
    """
    return [
        (places[group], values) for run, places, rows in found for group, values in run.series(rows)
    ]
