"""Tombstones: how deletes, replacements and expiry are written down and applied."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..kernels.layout import OFFSET_BITS, Array
from ..storage.log import Contents
from ..storage.run import LiveRun

# A victim of 0 or more is the sequence number of one row, and the subject is its id. Otherwise:
_EXPIRED = -1  # every earlier row whose time is before the subject
_DROPPED = -2  # every window of the recording that the subject numbers


class Tombstones:
    """Each is three int64: a subject, a victim, and the sequence number of the write that made it.

    Victims go by sequence number, so applying a tombstone twice, or to a later run, is harmless.
    """

    def __init__(self, data: bytes) -> None:
        self.data, self._table = data, np.frombuffer(data, np.int64).reshape(-1, 3)

    def __len__(self) -> int:
        return len(self._table)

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
        return cls(np.array([before, _EXPIRED, sequence]).tobytes())

    @classmethod
    def of_recording(cls, number: int, sequence: int) -> "Tombstones":
        return cls(np.array([number, _DROPPED, sequence]).tobytes())

    def named_rows(self) -> tuple[Array, Array]:
        """The id and the sequence number of each victim that is one row."""
        ids, victims, _ = self._table[self._table[:, 1] >= 0].T
        return np.ascontiguousarray(ids), victims

    def expiries(self) -> list[list[int]]:
        """The time and the sequence number that an expired row comes before."""
        return list(self._table[self._table[:, 1] == _EXPIRED, ::2].tolist())

    def dropped_recordings(self) -> list[int]:
        return list(self._table[self._table[:, 1] == _DROPPED, 0].tolist())

    def applied(self, live: LiveRun) -> LiveRun:
        return live.without(self._rows_in(live)) if live.rows and self.data else live

    def victims_in(self, runs: Iterable[LiveRun]) -> int:
        return sum(live.rows - self.applied(live).rows for live in runs)

    def _rows_in(self, live: LiveRun) -> Iterator[Array]:
        run, (ids, victims) = live.run, self.named_rows()
        if len(ids):
            which, rows = live.find(ids)
            yield rows[run.take("sequences", rows) == victims[which]]
        for before, sequence in self.expiries():
            if run.ranges["times"][0] < before:
                both = zip(run.scan("times"), run.scan("sequences"), strict=True)
                for (start, times), (_, born) in both:
                    yield start + np.flatnonzero((times < before) & (born < sequence))
        for number in self.dropped_recordings():
            if number in run.strips[:, 0] >> OFFSET_BITS:
                for start, ids in run.scan("ids"):
                    yield start + np.flatnonzero(ids >> OFFSET_BITS == number)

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
