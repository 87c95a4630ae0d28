"""A shard as its worker sees it: an Index that takes each write once."""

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
from .routing import Counters, Piece, aligned


@dataclass
class ShardHits:
    """One shard's hits for all the queries of a search."""

    columns: Columns  # As `make_hits` takes them, but flat, and with times as integers.
    ends: list[int]  # For each query, the position after its last hit.
    stats: dict[str, int]


class Shard:
    """A handle sends its writes one at a time, in order of sequence number.

    So a write numbered below the index's next sequence number has been applied, or was given up
    and overtaken. That counter is stored atomically with the rows, and outlives the worker.
    """

    def __init__(self, index: Index, dropper: PageDropper | None) -> None:
        self.index, self._dropper = index, dropper
        self._writing = threading.Lock()

    def counters(self) -> Counters:
        catalog = internal.catalog_of(self.index)
        return Counters(catalog.next_id, catalog.next_sequence, catalog.clock)

    def add(self, piece: Piece) -> None:
        piece.values = aligned(piece.values)
        record = piece.record(internal.catalog_of(self.index).summarizer)
        # Replay works the next number out from `sequence` and the count of rows.
        self._write(record, record.next_sequence() - len(piece.ids), piece.ids)

    def delete(self, ids: Array, sequence: int) -> None:
        self._write(Record.of_tombstones(b""), sequence, ids)

    def count_expired(self, before: int, sequence: int) -> int:
        return internal.count_victims(self.index, Tombstones.of_expiry(before, sequence))

    def expire(self, before: int, sequence: int) -> None:
        record = Record.of_tombstones(Tombstones.of_expiry(before, sequence).data)
        self._write(record, sequence, np.empty(0, np.int64))

    def _write(self, record: Record, sequence: int, replaced: Array) -> None:
        record.sequence = sequence
        with self._writing:  # also holds a duplicate back until the original is durable
            internal.commit_once(self.index, record, aligned(replaced))

    def load(self, pieces: Iterable[Piece], sequence: int) -> None:
        with self._writing:
            if sequence >= self.counters().next_sequence:
                internal.load_checked(self.index, pieces)

    def count(self, ids: Array | None = None) -> int:
        """How many series are alive: in all, or of these distinct ids."""
        view = internal.view_of(self.index)
        if ids is None:
            return view.rows
        return sum(len(which) for _, which, _ in view.find(aligned(ids)))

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
        """Count live rows by sequence number, in bins that go back from `newest`."""
        counts = np.zeros(bins, np.int64)
        for live in internal.view_of(self.index).runs:
            if not live.rows:
                continue
            low, high = ((newest - end) // width for end in reversed(live.run.ranges["sequences"]))
            if 0 <= low == high < bins:
                counts[low] += live.rows
            elif high >= 0 and low < bins:
                for sequences in live.scan("sequences"):
                    places = (newest - sequences) // width
                    counts += np.bincount(places[(places >= 0) & (places < bins)], minlength=bins)
        return counts

    def _view(self) -> View:
        """The client has turned every time into an integer."""
        return dataclasses.replace(internal.view_of(self.index), clock=TimeKind.INTEGERS)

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
