"""A shard as its worker sees it: an Index that takes each write once."""

import collections
import dataclasses
import threading
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import Hits, Index, internal
from ..internal import Question, Record, Tombstones, View, fan_out, filters
from ..kernels.layout import Array
from ..timestamps import TimeKind
from .pieces import Counters, Piece, aligned
from .resources import PageDropper


@dataclass(frozen=True)
class Filter:
    """The checked filters of a search. The client has turned `last` into a sequence number."""

    since: int | None
    until: int | None
    first_sequence: int | None
    among: Array | range | None
    label: list[str] | None

    def on(self, view: View) -> filters.Filter:
        checked = filters.Filter.checked(view, self.since, self.until, None, self.among, self.label)
        if self.first_sequence is not None:
            checked.first_sequence = self.first_sequence
        return checked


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

    def ids(self, only: Filter) -> Array:
        view = self._view()
        return only.on(view).ids(view)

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

    def search(self, question: Question, only: Filter) -> tuple[Hits, Array, list[int]]:
        """All queries' hits in a row, with integer times; which are flat; and each query's end."""
        view = self._view()
        filtered = any(given is not None for given in vars(only).values())
        selection = only.on(view).select(view) if filtered else view.unfiltered
        queries, radii = aligned(question.queries), aligned(question.radii)
        steps = self._dropper.steps(len(queries)) if self._dropper else [slice(None)]
        parts = (dataclasses.replace(question, queries=queries[s], radii=radii[s]) for s in steps)
        answer = _joined([fan_out.run(view, selection, part) for part in parts])
        hits = internal.hits_of(self.index, view, answer, answer.found, question)
        return hits, answer.found["flat"].copy(), answer.ends


def _joined(answers: list[fan_out.Answer]) -> fan_out.Answer:
    """Of consecutive queries on the same runs."""
    ends, stats, runs = list[int](), collections.Counter[str](), answers[0].runs
    for answer in answers:
        before = ends[-1] if ends else 0
        ends += [before + end for end in answer.ends]
        stats.update(answer.stats)
    found = np.concatenate([answer.found for answer in answers])
    return fan_out.Answer(found, ends, runs, {**stats, "runs_visited": len(runs)})
