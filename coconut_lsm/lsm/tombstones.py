"""Tombstones: how deletes, replacements and expiry are written down and applied."""

import struct
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..kernels import spans
from ..kernels.layout import LOWEST, OFFSET_BITS, OFFSET_MASK, TOMBSTONE_BYTES, Array
from ..search.conditions import Between, Condition, InSpans, live_rows
from ..storage.log import Contents
from ..storage.run import LiveRun, Run

FEW_ROWS = 32
_ONE = struct.Struct("<3q")

# A victim of 0 or more is the sequence number of one row, and the subject is its id. Otherwise:
_EXPIRED = -1  # every earlier row whose time is before the subject
_DROPPED = -2  # the recording that the subject numbers
# and _DROPPED - n, for n of 1 or more, is n samples from the id that is the subject.


class Tombstones:
    """Each is three int64: a subject, a victim, and the sequence number of the write that made it.

    Victims go by sequence number, so applying a tombstone twice, or to a later run, is harmless.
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
        """For the live rows that have these ids, none of which is repeated."""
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
    def of_samples(cls, gone: Array, sequence: int) -> "Tombstones":
        first, end = gone.T
        return cls(
            np.stack([first, _DROPPED - (end - first), np.full(len(gone), sequence)], 1).tobytes()
        )

    def expired_samples(self) -> Array:
        table = self._table
        first, victim, _ = table[table[:, 1] < _DROPPED].T
        return spans.of_counts(first, _DROPPED - victim)

    def samples(self) -> Array:
        """The spans of sample ids that these remove, with every window that touches them."""
        if not (self._table[:, 1] <= _DROPPED).any():
            return spans.NONE
        firsts = np.array(self.dropped_recordings(), np.int64) << OFFSET_BITS
        dropped = np.stack([firsts, firsts + OFFSET_MASK], axis=1)
        return spans.united(np.concatenate([dropped, self.expired_samples()]))

    def named_rows(self) -> tuple[Array, Array]:
        """The id and the sequence number of each victim that is one row."""
        table = self._table
        ids, victims, _ = table[table[:, 1] >= 0].T
        return np.ascontiguousarray(ids), victims

    def few_rows(self) -> list[tuple[int, int, int]] | None:
        """As tuples, if each names one row and they are too few to be worth NumPy's overhead."""
        if len(self.data) > FEW_ROWS * TOMBSTONE_BYTES:
            return None
        each = list(_ONE.iter_unpack(self.data))
        return None if any(victim < 0 for _, victim, _ in each) else each

    def expired_before(self) -> int:
        """Rows older than all these tombstones have expired if their time is before this."""
        table = self._table
        return int(table[table[:, 1] == _EXPIRED, 0].max(initial=LOWEST))

    def dropped_recordings(self) -> list[int]:
        table = self._table
        return list(table[table[:, 1] == _DROPPED, 0].tolist())

    def survivors(self, times: Array, sequences: Array) -> Array:
        """Which of these rows are left alive. They may be older or newer than any tombstone."""
        table = self._table
        expiries = table[table[:, 1] == _EXPIRED]
        expiries = expiries[np.argsort(expiries[:, 2])]
        reach = np.maximum.accumulate(np.append(expiries[:, 0], LOWEST)[::-1])[::-1]  # from each on
        unexpired = times >= reach[np.searchsorted(expiries[:, 2], sequences, "right")]
        return np.asarray(unexpired & ~np.isin(sequences, self.named_rows()[1]))

    def victims(self, runs: Iterable[tuple[LiveRun, int]]) -> Iterator[tuple[int, Array]]:
        """The live rows that these kill in runs older than them all: (which run, rows), in pieces.

        Each run comes with a time before which its rows are known to be dead.
        """
        (ids, victims), before = self.named_rows(), self.expired_before()
        gone = self.samples()
        for place, (live, expired) in enumerate(runs):
            run, conditions = live.run, list[Condition]()
            if not live.rows:
                continue
            if len(ids):
                which, rows = live.find(ids)
                # A journal has a tombstone twice if its log was replayed after Ctrl-C.
                yield place, np.unique(rows[run.take("sequences", rows) == victims[which]])
            if before > expired and before > run.ranges["times"][0]:
                conditions.append(Between("times", expired, before - 1))
            if len(gone) and len(starts := _windows_touching(gone, run)):
                conditions.append(InSpans(starts))
            for condition in conditions:
                yield from ((place, rows) for rows in live_rows(live, [condition]))

    def still_needed(self, logs: Sequence[Contents]) -> "Tombstones":
        """Those whose victims may still lie in one of `logs`.

        Runs and the manifest do not need them, but `repair` does: it must be able to tell from the
        logs alone which rows are dead.
        """
        table = self._table
        _, victims, sequences = table.T
        expiry, needed = victims == _EXPIRED, np.zeros(len(table), bool)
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


def _windows_touching(gone: Array, run: Run) -> Array:
    """Where they begin, for the spans that reach this run. A window is in its last sample's run."""
    reach = run.summarizer.shape.length - 1
    lasts = spans.of_counts(*run.strips.T[:2])
    first = np.searchsorted(lasts[:, 1], gone[:, 0], "right")
    # The end of a deleted recording has no room for `reach`, and needs none.
    ends = gone[:, 1] + np.minimum(reach, OFFSET_MASK - (gone[:, 1] & OFFSET_MASK))
    near = gone[np.searchsorted(lasts[:, 0], ends) > first]
    near[:, 0] -= np.minimum(reach, near[:, 0] & OFFSET_MASK)
    return spans.united(near)
