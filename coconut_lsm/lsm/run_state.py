"""The mutable state of a run in a version: its level, and its rows and samples that are dead."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..kernels import spans
from ..kernels.layout import LOWEST, Array, set_bits
from ..storage.run import LiveRun
from .tombstones import Tombstones


class RunState:
    """Records deletes in a run, whose own bytes never change. `live` gives searches a fixed copy.

    The bitmap of dead rows is changed in place. It is copied first only if `live` has handed it
    out since the last change.
    """

    def __init__(self, live: LiveRun) -> None:
        self.run = live.run
        self.level = live.level
        self.dead_rows = live.dead_rows
        self.live_samples = int(live.extents[:, 1].sum())
        self.expired_before = LOWEST  # Every row with an earlier time is already dead.
        self._live: LiveRun | None = live  # While this is set, it holds the current bitmap.
        self._dead = bytearray()  # the current bitmap, while `_live` is None
        self._kept_extents = live.kept_extents
        self._id_range = live.run.ranges.get("ids", (0, -1))
        self._sequence_range = live.run.ranges.get("sequences", (0, -1))

    @property
    def waste(self) -> float:
        """The share of the run that rewriting it would free."""
        if stored_samples := len(self.run.columns.get("samples", ())):
            return 1 - self.live_samples / stored_samples
        return self.dead_rows / max(1, self.run.rows)

    def live(self) -> LiveRun:
        if self._live is None:
            dead = np.frombuffer(self._dead, np.uint8)
            self._live = LiveRun(self.run, dead, self.dead_rows, self.level, self._kept_extents)
        return self._live

    def moved_to(self, level: int) -> "RunState":
        return RunState(replace(self.live(), level=level))

    def remove_samples(self, removed: Array) -> None:
        """Trim the run's extents, so that they leave out these spans of sample ids."""
        live = self.live()
        old = live.extents
        kept, which = spans.overlaps(spans.of_counts(*old.T[:2]), spans.complement(removed))
        count = spans.size(kept)
        if count < self.live_samples:
            first, end = kept.T
            positions = old[which, 2] + first - old[which, 0]
            new = np.stack([first, end - first, positions], 1)
            live = replace(live, kept_extents=new)
            # These change in one statement, so that Ctrl-C cannot fall between them.
            self._live, self._kept_extents, self.live_samples = live, new, count

    def sequence_of(self, id_: int) -> int:
        """Give the sequence number of the live row with this id, or -1 if there is none."""
        row = self._live_row(id_) if self._id_range[0] <= id_ <= self._id_range[1] else -1
        return self.run.sequence_at(row) if row >= 0 else -1

    def delete_row(self, id_: int, sequence: int) -> bool:
        """Mark the row with this id and sequence number as dead. Return whether it was alive."""
        if not self._sequence_range[0] <= sequence <= self._sequence_range[1]:
            return False
        row = self._live_row(id_)
        if row < 0 or self.run.sequence_at(row) != sequence:
            return False
        self._writable_bitmap()[row >> 3] |= 1 << (row & 7)
        self.dead_rows += 1
        return True

    def delete_rows(self, rows: Array) -> None:
        """Mark rows as dead, by their positions. Some may be dead already."""
        dead = np.frombuffer(self._writable_bitmap(), np.uint8)
        rows = rows[dead[rows >> 3] >> (rows & 7) & 1 == 0]
        try:
            set_bits(dead, rows)
            self.dead_rows += len(rows)
        except BaseException:  # Ctrl-C fell between setting the bits and counting them.
            self.dead_rows = int(np.count_nonzero(np.unpackbits(dead)))
            raise

    def _live_row(self, id_: int) -> int:
        """Give the position of the live row with this id, or -1 if there is none."""
        row = self.run.secondary_index("ids").row_of(id_)
        dead = self._dead if self._live is None else self._live.dead
        if row < 0 or (dead is not None and dead[row >> 3] >> (row & 7) & 1):
            return -1
        return row

    def _writable_bitmap(self) -> bytearray:
        if live := self._live:
            self._dead = bytearray((live.empty_bitmap() if live.dead is None else live.dead).data)
            self._live = None
        return self._dead


def apply_tombstones(tombstones: Tombstones, states: Sequence[RunState]) -> None:
    """Mark the victims of tombstones as dead, in runs that are older than all the tombstones."""
    runs = ((state.live(), state.expired_before) for state in states)
    for place, rows in tombstones.victims(runs):
        if len(rows):
            states[place].delete_rows(rows)
    expired_before = tombstones.expired_before()
    removed = tombstones.samples()
    for state in states:
        if len(removed):
            state.remove_samples(removed)
        state.expired_before = max(state.expired_before, expired_before)
