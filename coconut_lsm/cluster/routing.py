"""Numbering the rows of a batch, and dividing them among the shards.

The client settles ids, times and sequence numbers before any shard sees a row, so a task that runs
twice carries the same rows both times. In its shard, a row keeps the sequence number that gives its
place in the whole index's order of arrival. That number serves the filter `last`, and it tells a
shard which writes it has already applied.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..internal import Rows
from ..kernels.layout import HIGHEST, Array
from ..timestamps import TimeKind


def shard_of(ids: Array, shards: int) -> Array:
    """Return the shard of each id, which is SplitMix64's finaliser modulo `shards`.

    Stored indexes rely on this function, so it can never change.
    """
    mixed = ids.astype(np.uint64)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        mixed = (mixed ^ mixed >> np.uint64(shift)) * np.uint64(factor)
    return ((mixed ^ mixed >> np.uint64(31)) % np.uint64(shards)).astype(np.intp)


def aligned(array: Array) -> Array:
    """Copy an array if it is misaligned. Dask unpacks arrays anywhere, and the kernels refuse."""
    return np.require(array, requirements=("C", "A"))


def by_shard(ids: Array, shards: int) -> dict[int, Array]:
    """For each shard that has some of `ids`, return their places in `ids`, in ascending order."""
    homes = shard_of(ids, shards)
    per_shard = np.split(np.argsort(homes, kind="stable"), np.cumsum(np.bincount(homes)))
    return {shard: places for shard, places in enumerate(per_shard) if len(places)}


@dataclass(frozen=True)
class Counters:
    """The counters of an index's catalog. A sharded index has the highest of any of its shards."""

    next_id: int = 0
    next_sequence: int = 0
    time_kind: TimeKind = TimeKind.ARRIVAL

    def joined(self, other: "Counters") -> "Counters":
        return Counters(
            max(self.next_id, other.next_id),
            max(self.next_sequence, other.next_sequence),
            self.time_kind.joined(other.time_kind),
        )

    def after(
        self, count: int, ids: Array | None = None, time_kind: TimeKind = TimeKind.ARRIVAL
    ) -> "Counters":
        """Return the counters after adding `count` rows. There must be at least one."""
        highest = self.next_id + count - 1 if ids is None else int(ids.max())
        if highest > HIGHEST:
            raise InputError(
                "automatic ids have run out, since a very large id was used. Pass ids."
            )
        return self.joined(Counters(highest + 1, self.next_sequence + count, time_kind))


def numbered(rows: Rows, before: Counters, now: int) -> Rows:
    """Return the rows with the column "sequences", and with default ids and times if needed."""
    places = np.arange(len(rows.values))
    columns = rows.columns | {"sequences": before.next_sequence + places}
    if "ids" not in columns:
        columns["ids"] = before.next_id + places
    if "times" not in columns:
        columns["times"] = np.full(len(places), now)
    return Rows(rows.values, columns, rows.time_kind)


def split(rows: Rows, shards: int) -> Iterator[tuple[int, Rows]]:
    """Yield (shard, its rows) for each shard that some of the `numbered` rows belong to."""
    for shard, places in by_shard(rows.columns["ids"], shards).items():
        yield shard, rows.take(places)
