"""A shard on its worker. It is an `Index` that applies each write only once."""

import collections
import dataclasses
import threading
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import Index, internal
from ..internal import (
    Filter,
    RawHits,
    Record,
    Rows,
    Search,
    SearchOptions,
    Tombstones,
    View,
    fan_out,
    read_columns,
)
from ..kernels.layout import LOWEST, Array, Columns
from ..timestamps import TimeKind
from .resources import PageDropper
from .routing import Counters, aligned


@dataclass
class ShardHits:
    """One shard's hits for all the queries of a search."""

    columns: Columns  # As `make_hits` takes them, but flat, and with times as integers.
    ends: list[int]  # For each query, the position after its last hit.
    stats: dict[str, int]


class Shard:
    """The jobs that a client can run on one shard. Dask may run any of them twice.

    A handle sends its writes one at a time, in order of sequence number. If a write's number is
    below the index's next sequence number, it was already applied, or else it was abandoned and a
    later write overtook it. It is then ignored. That counter is stored atomically with the rows, so
    it outlives the worker.
    """

    def __init__(self, index: Index, dropper: PageDropper | None) -> None:
        self.index = index
        self._dropper = dropper
        self._writing = threading.Lock()

    def counters(self) -> Counters:
        catalog = internal.catalog_of(self.index)
        return Counters(catalog.next_id, catalog.next_sequence, catalog.time_kind)

    def add(self, rows: Rows) -> None:
        """Store rows that `routing.numbered` has numbered."""
        rows.values = aligned(rows.values)
        record = rows.record(internal.catalog_of(self.index).summarizer)
        # Replay computes the next sequence number as the record's number plus its count of rows.
        self._write(record, record.next_sequence() - len(rows.values), rows.columns["ids"])

    def delete(self, ids: Array, sequence: int) -> None:
        self._write(Record.of_tombstones(b""), sequence, ids)

    def count_expired(self, before: int, sequence: int) -> int:
        return internal.count_victims(self.index, Tombstones.of_expiry(before, sequence))

    def expire(self, before: int, sequence: int) -> None:
        record = Record.of_tombstones(Tombstones.of_expiry(before, sequence).data)
        self._write(record, sequence, np.empty(0, np.int64))

    def _write(self, record: Record, sequence: int, replaced: Array) -> None:
        """Commit a record as the write numbered `sequence`, and delete the ids in `replaced`."""
        record.sequence = sequence
        with self._writing:  # The lock also holds a duplicate back until the original is durable.
            internal.commit_once(self.index, record, aligned(replaced))

    def load(self, batches: Iterable[Rows], sequence: int) -> None:
        with self._writing:
            if sequence >= self.counters().next_sequence:
                internal.load_checked(self.index, batches)

    def count(self, ids: Array | None = None) -> int:
        """Count the stored series, or only those that have one of these distinct ids."""
        view = internal.view_of(self.index)
        if ids is None:
            return view.rows
        return sum(len(places) for _, places, _ in view.find(aligned(ids)))

    def get(self, ids: Array) -> Array:
        return self.index.get(ids)

    def ids(self, options: SearchOptions, first_sequence: int = LOWEST) -> Array:
        view = self._view()
        return _filter(view, options, first_sequence).ids(view)

    def flush(self) -> None:
        self.index.flush()

    def compact(self) -> None:
        self.index.compact()

    def verify(self) -> None:
        self.index.verify()

    def stats(self) -> dict[str, Any]:
        return self.index.stats()

    def ages(self, newest: int, width: int, bins: int) -> Array:
        """Count the live rows in bins of `width` sequence numbers, going back from `newest`."""
        counts = np.zeros(bins, np.int64)
        for live in internal.view_of(self.index).runs:
            if not live.rows:
                continue
            lowest, highest = live.run.ranges["sequences"]
            first_bin = (newest - highest) // width
            last_bin = (newest - lowest) // width
            if 0 <= first_bin == last_bin < bins:
                counts[first_bin] += live.rows
            elif last_bin >= 0 and first_bin < bins:
                for sequences in live.scan("sequences"):
                    places = (newest - sequences) // width
                    counts += np.bincount(places[(places >= 0) & (places < bins)], minlength=bins)
        return counts

    def _view(self) -> View:
        """Return the index's view with integer times, which is how the client sends all times."""
        return dataclasses.replace(internal.view_of(self.index), time_kind=TimeKind.INTEGERS)

    def search(self, search: Search, first_sequence: int = LOWEST) -> ShardHits:
        view = self._view()
        if search.options.has_filters() or first_sequence != LOWEST:
            selection = _filter(view, search.options, first_sequence).select(view)
        else:
            selection = view.unfiltered
        queries = aligned(search.queries)
        radii = aligned(search.radii)
        steps = self._dropper.steps(len(queries)) if self._dropper else [slice(None)]
        parts = (
            dataclasses.replace(search, queries=queries[rows], radii=radii[rows]) for rows in steps
        )
        raw = _joined([fan_out.run(view, selection, part) for part in parts])
        return ShardHits(read_columns(view, raw.found, raw.runs), raw.ends, raw.stats)


def _filter(view: View, options: SearchOptions, first_sequence: int) -> Filter:
    """Make the shard's filter. The client has turned the option `last` into `first_sequence`."""
    return dataclasses.replace(Filter.of(view, options), first_sequence=first_sequence)


def _joined(parts: list[RawHits]) -> RawHits:
    """Join the hits of consecutive queries, which were found in the same runs."""
    runs = parts[0].runs
    ends: list[int] = []
    stats = collections.Counter[str]()
    for part in parts:
        before = ends[-1] if ends else 0
        ends += [before + end for end in part.ends]
        stats.update(part.stats)
    found = np.concatenate([part.found for part in parts])
    return RawHits(found, ends, runs, {**stats, "runs_visited": len(runs)})
