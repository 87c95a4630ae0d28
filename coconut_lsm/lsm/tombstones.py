"""Tombstones: how deletes, replacements and expiry are written down and applied."""

import struct
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..kernels import spans
from ..kernels.layout import LOWEST, OFFSET_BITS, OFFSET_MASK, TOMBSTONE_BYTES, Array
from ..search.conditions import Between, Condition, InSpans, live_rows
from ..storage.log import Contents
from ..storage.run import LiveRun, Run

FEW_ROWS = 32  # Up to this many rows are deleted one by one, which is faster than with NumPy.
_ONE = struct.Struct("<3q")

_EXPIRED = -1
_DROPPED = -2


class Tombstones:
    """A batch of tombstones, as the bytes that the log stores.

    Each tombstone is three int64: a subject, a victim, and the sequence number of the write that
    made it. The victim says what the tombstone removes:

    - 0 or more: the row that has this sequence number. The subject is its id.
    - `_EXPIRED`: every earlier row whose time is before the subject.
    - `_DROPPED`: the recording whose number is the subject.
    - `_DROPPED - n`: n samples, starting at the sample whose id is the subject.

    A replacement has a new sequence number, so it is harmless to apply a row's tombstone twice, or
    to a later run.
    """

    __slots__ = ("data",)

    def __init__(self, data: bytes) -> None:
        self.data = data

    def __len__(self) -> int:
        return len(self.data) // TOMBSTONE_BYTES

    @property
    def _table(self) -> Array:
        return np.frombuffer(self.data, np.int64).reshape(-1, 3)

    @staticmethod
    def packed(subject: int, victim: int, sequence: int) -> bytes:
        return _ONE.pack(subject, victim, sequence)

    @classmethod
    def of_ids(cls, runs: Iterable[LiveRun], ids: Array, sequence: int) -> "Tombstones":
        """Make tombstones for the live rows that have these ids, which must be distinct."""
        found = []
        for live in runs:
            which, rows = live.find(ids)
            if len(rows):
                victims = live.run.take("sequences", rows)
                found.append(np.stack([ids[which], victims, np.full(len(rows), sequence)], axis=1))
        return cls(b"".join([table.tobytes() for table in found]))

    @classmethod
    def of_expiry(cls, before: int, sequence: int) -> "Tombstones":
        return cls(_ONE.pack(before, _EXPIRED, sequence))

    @classmethod
    def of_recording(cls, number: int, sequence: int) -> "Tombstones":
        return cls(_ONE.pack(number, _DROPPED, sequence))

    @classmethod
    def of_samples(cls, removed: Array, sequence: int) -> "Tombstones":
        first, end = removed.T
        victims = _DROPPED - (end - first)
        return cls(np.stack([first, victims, np.full(len(removed), sequence)], 1).tobytes())

    def expired_samples(self) -> Array:
        table = self._table
        first, victim, _ = table[table[:, 1] < _DROPPED].T
        return spans.of_counts(first, _DROPPED - victim)

    def samples(self) -> Array:
        """Give the spans of sample ids that are removed. Every window that touches one dies."""
        if not (self._table[:, 1] <= _DROPPED).any():
            return spans.NONE
        firsts = np.array(self.dropped_recordings(), np.int64) << OFFSET_BITS
        dropped = np.stack([firsts, firsts + OFFSET_MASK], axis=1)
        return spans.united(np.concatenate([dropped, self.expired_samples()]))

    def named_rows(self) -> tuple[Array, Array]:
        """Give the ids and sequence numbers from the tombstones that each name one row."""
        table = self._table
        ids, victims, _ = table[table[:, 1] >= 0].T
        return np.ascontiguousarray(ids), victims

    def few_rows(self) -> list[tuple[int, int, int]] | None:
        """Give the tombstones as tuples if they are few and each names one row, or else None."""
        if len(self.data) > FEW_ROWS * TOMBSTONE_BYTES:
            return None
        tombstones = list(_ONE.iter_unpack(self.data))
        for _, victim, _ in tombstones:  # For one row, a loop costs far less than `any`.
            if victim < 0:
                return None
        return tombstones

    def expired_before(self) -> int:
        """Give the time before which rows expire, if they arrived before these tombstones."""
        table = self._table
        return int(table[table[:, 1] == _EXPIRED, 0].max(initial=LOWEST))

    def dropped_recordings(self) -> list[int]:
        table = self._table
        return list(table[table[:, 1] == _DROPPED, 0].tolist())

    def survivors(self, times: Array, sequences: Array) -> Array:
        """Give a mask of the rows that stay alive. A row may be newer than some tombstones."""
        table = self._table
        expiries = table[table[:, 1] == _EXPIRED]
        expiries = expiries[np.argsort(expiries[:, 2])]
        # For each expiry, this is the latest cutoff among that one and those written after it.
        cutoffs = np.maximum.accumulate(np.append(expiries[:, 0], LOWEST)[::-1])[::-1]
        unexpired = times >= cutoffs[np.searchsorted(expiries[:, 2], sequences, "right")]
        return np.asarray(unexpired & ~np.isin(sequences, self.named_rows()[1]))

    def victims(self, runs: Iterable[tuple[LiveRun, int]]) -> Iterator[tuple[int, Array]]:
        """Find the live rows that these tombstones remove, in runs older than all of them.

        Each run comes with a time before which its rows are known to be dead. Yields the place of
        a run in `runs` and a batch of its rows, perhaps several times for one run.
        """
        ids, victims = self.named_rows()
        before = self.expired_before()
        removed = self.samples()
        for place, (live, expired) in enumerate(runs):
            if not live.rows:
                continue
            run = live.run
            conditions: list[Condition] = []
            if len(ids):
                which, rows = live.find(ids)
                # A job gets a tombstone twice if its log was replayed after Ctrl-C.
                yield place, np.unique(rows[run.take("sequences", rows) == victims[which]])
            if before > expired and before > run.ranges["times"][0]:
                conditions.append(Between("times", expired, before - 1))
            if len(removed) and len(starts := _windows_touching(removed, run)):
                conditions.append(InSpans(starts))
            for condition in conditions:
                yield from ((place, rows) for rows in live_rows(live, [condition]))

    def still_needed(self, logs: Sequence[Contents]) -> "Tombstones":
        """Keep the tombstones whose victims may still lie in one of `logs`.

        Runs and the manifest do not need them, but `repair` does: it must be able to tell from the
        logs alone which rows are dead.
        """
        table = self._table
        _, victims, sequences = table.T
        expiry = victims == _EXPIRED
        needed = np.zeros(len(table), bool)
        for log in logs:
            inside = (log.first_sequence <= victims) & (victims <= log.last_sequence)
            earlier = expiry & (log.first_sequence < sequences)
            needed |= (inside | earlier) & (sequences >= log.clean_as_of)
        # An expiry that reaches no further than a later one adds nothing.
        expiries = table[needed & expiry]
        expiries = expiries[np.argsort(-expiries[:, 2])]
        further = np.ones(len(expiries), bool)
        further[1:] = expiries[1:, 0] > np.maximum.accumulate(expiries[:, 0])[:-1]
        return Tombstones(table[needed & ~expiry].tobytes() + expiries[further].tobytes())


def _windows_touching(removed: Array, run: Run) -> Array:
    """Give the spans of ids at which windows of this run begin, if they touch a removed sample.

    A window belongs to the run that holds its last sample.
    """
    reach = run.summarizer.shape.length - 1
    lasts = spans.of_counts(*run.extents.T[:2])
    first = np.searchsorted(lasts[:, 1], removed[:, 0], "right")
    # The span of a deleted recording ends at the last offset, and must not reach into the next.
    ends = removed[:, 1] + np.minimum(reach, OFFSET_MASK - (removed[:, 1] & OFFSET_MASK))
    near = removed[np.searchsorted(lasts[:, 0], ends) > first]
    near[:, 0] -= np.minimum(reach, near[:, 0] & OFFSET_MASK)
    return spans.united(near)
