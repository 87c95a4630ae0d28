"""A shard as its worker sees it: an Index that takes each write once."""

import dataclasses
import threading
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..clock import Clock
from ..kernels.layout import Array
from ..lsm import kills, writes
from ..lsm.index import Index
from ..search import fan_out, filters
from ..search.fan_out import Question
from ..search.hits import Hits
from ..storage.record import NO_KILLS, Record
from .pieces import Counters, Piece, aligned


@dataclass(frozen=True)
class Filter:
    """The checked filters of a search. `last` counts this shard's share of the newest series."""

    since: int | None
    until: int | None
    last: int | None
    among: Array | None
    label: list[str] | None


class Shard:
    """A handle sends its writes one at a time, in order of sequence number.

    So a write numbered below the index's next sequence number has been applied, or was given up
    and overtaken. That counter is stored atomically with the rows, and outlives the worker.
    """

    def __init__(self, index: Index) -> None:
        self.index, self._engine = index, index._engine
        self._writing = threading.Lock()

    def counters(self) -> Counters:
        state = self._engine.state
        return Counters(state.next_id, state.next_sequence, state.clock)

    def add(self, piece: Piece) -> None:
        piece.values = aligned(piece.values)
        record = piece.record(self._engine.state.summarizer)
        # Replay works the next number out from `sequence` and the count of rows.
        self._write(record, record.next_sequence() - len(piece.ids), piece.ids)

    def delete(self, ids: Array, sequence: int) -> None:
        self._write(Record.of_kills(NO_KILLS), sequence, ids)

    def _write(self, record: Record, sequence: int, replaced: Array) -> None:
        writer, replaced = self._engine.writer, aligned(replaced)

        def complete(record: Record) -> bool:
            state = writer.state
            if sequence < state.next_sequence:
                return False
            record.sequence = sequence
            if replaced.min() < state.next_id:
                record.kills = kills.of_ids(state.all_runs(replaced), replaced, sequence)
            return bool(len(record.values) or len(record.kills))

        with self._writing:  # also holds a duplicate back until the original is durable
            writer.write(record, complete)

    def load(self, pieces: Iterable[Piece], sequence: int) -> None:
        with self._writing:
            if sequence >= self._engine.state.next_sequence:
                writes.load(self._engine.writer, pieces)

    def count(self, ids: Array | None = None) -> int:
        """How many series are alive: in all, or of these distinct ids."""
        view = self._engine.state.view()
        if ids is None:
            return view.rows
        return sum(len(which) for _, which, _ in view.find(aligned(ids)))

    def get(self, ids: Array) -> Array:
        return self.index.get(ids)

    def stats(self) -> dict[str, Any]:
        return self.index.stats()

    def ages(self, newest: int, width: int, bins: int) -> Array:
        """Count live rows by sequence number, in bins that go back from `newest`."""
        counts = np.zeros(bins, np.int64)
        for live in self._engine.state.view().runs:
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

    def search(self, question: Question, only: Filter) -> tuple[Hits, list[int]]:
        """The hits of all queries in a row, with integer times, and where each query's end."""
        view = dataclasses.replace(self._engine.state.view(), clock=Clock.INTEGERS)
        selection = filters.select(view, only.since, only.until, only.last, only.among, only.label)
        queries, radii = aligned(question.queries), aligned(question.radii)
        question = dataclasses.replace(question, queries=queries, radii=radii)
        answer = fan_out.run(view, selection, question)
        return self.index._hits(view, answer, answer.found, question.queries), answer.ends
