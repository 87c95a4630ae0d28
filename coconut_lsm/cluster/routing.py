"""How a batch is numbered, and cut into a piece for each shard.

Ids, times and sequence numbers are settled before any shard sees a row, so a task that runs twice
carries the same rows twice. A row keeps its place in the whole index's order of arrival as its
sequence number in the shard. That one number serves `last`, and tells a shard which writes it has.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..internal import Record, Rows, Summarizer
from ..kernels.layout import HIGHEST, Array
from ..timestamps import TimeKind


def shard_of(ids: Array, shards: int) -> Array:
    """SplitMix64's finaliser, modulo `shards`. Stored indexes rely on it: it can never change."""
    mixed = ids.astype(np.uint64)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        mixed = (mixed ^ mixed >> np.uint64(shift)) * np.uint64(factor)
    return ((mixed ^ mixed >> np.uint64(31)) % np.uint64(shards)).astype(np.intp)


def aligned(array: Array) -> Array:
    """Dask unpacks arrays in place, at any address, and the kernels refuse a misaligned one."""
    return np.require(array, requirements=("C", "A"))


def by_shard(ids: Array, shards: int) -> dict[int, Array]:
    """For each shard that some of `ids` belong to, their places, in order."""
    homes = shard_of(ids, shards)
    places = np.split(np.argsort(homes, kind="stable"), np.cumsum(np.bincount(homes)))
    return {shard: some for shard, some in enumerate(places) if len(some)}


@dataclass(frozen=True)
class Counters:
    """What one Index keeps for itself. Over several shards, each is the highest of any."""

    next_id: int = 0
    next_sequence: int = 0
    clock: TimeKind = TimeKind.ARRIVAL

    def joined(self, other: "Counters") -> "Counters":
        return Counters(
            max(self.next_id, other.next_id),
            max(self.next_sequence, other.next_sequence),
            self.clock.joined(other.clock),
        )

    def after(
        self, count: int, ids: Array | None = None, clock: TimeKind = TimeKind.ARRIVAL
    ) -> "Counters":
        """The counters once `count` rows, at least one, have been added."""
        highest = self.next_id + count - 1 if ids is None else int(ids.max())
        if highest > HIGHEST:
            raise InputError(
                "automatic ids have run out, since a very large id was used. Pass ids."
            )
        return self.joined(Counters(highest + 1, self.next_sequence + count, clock))


class Piece(Rows):
    """Rows that have their ids, times and sequence numbers."""

    ids: Array
    times: Array

    def __init__(self, rows: Rows, sequences: Array) -> None:
        super().__init__(rows.values, rows.ids, rows.times, rows.labels, rows.clock)
        self.sequences = sequences

    @classmethod
    def numbered(cls, rows: Rows, before: Counters, now: int) -> "Piece":
        places = np.arange(len(rows.values))
        piece = cls(rows, before.next_sequence + places)
        if rows.ids is None:
            piece.ids = before.next_id + places
        if rows.times is None:
            piece.times = np.full(len(places), now)
        return piece

    def split(self, shards: int) -> Iterator[tuple[int, "Piece"]]:
        for shard, at in by_shard(self.ids, shards).items():
            labels: Any = self.labels and [self.labels[place] for place in at.tolist()]
            rows = Rows(self.values[at], self.ids[at], self.times[at], labels, self.clock)
            yield shard, Piece(rows, self.sequences[at])

    def part(self, start: int, stop: int) -> "Piece":
        return Piece(super().part(start, stop), self.sequences[start:stop])

    def record(self, summarizer: Summarizer, first_row: int = 0) -> Record:
        record = super().record(summarizer, first_row)
        record.sequences = self.sequences.tobytes()
        return record
