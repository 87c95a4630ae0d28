"""A run, with the rows and samples that tombstones have killed in it so far."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..kernels import spans
from ..kernels.layout import LOWEST, Array, set_bits
from ..storage.run import LiveRun
from .tombstones import Tombstones


class MarkedRun:
    """Marks are made in place. They are copied only if `live` has handed them out since."""

    def __init__(self, live: LiveRun) -> None:
        self.run, self.level, self.dead_rows = live.run, live.level, live.dead_rows
        self.expired_before = LOWEST  # every row with an earlier time is marked
        self._live: LiveRun | None = live  # if set, it has the marks, and they must not change
        self._marks, self._kept_strips = bytearray(), live.kept_strips
        self.samples = int(live.strips[:, 1].sum())  # that are alive
        self._ids = live.run.ranges.get("ids", (0, -1))
        self._sequences = live.run.ranges.get("sequences", (0, -1))

    @property
    def waste(self) -> float:
        """The share of the run that rewriting it would free."""
        stored = len(self.run.columns.get("samples", ()))
        return 1 - self.samples / stored if stored else self.dead_rows / max(1, self.run.rows)

    def live(self) -> LiveRun:
        if self._live is None:
            marks = np.frombuffer(self._marks, np.uint8)
            self._live = LiveRun(self.run, marks, self.dead_rows, self.level, self._kept_strips)
        return self._live

    def moved_to(self, level: int) -> "MarkedRun":
        return MarkedRun(replace(self.live(), level=level))

    def remove_samples(self, gone: Array) -> None:
        strips = (live := self.live()).strips
        kept, which = spans.overlaps(spans.of_counts(*strips.T[:2]), spans.complement(gone))
        if (count := spans.size(kept)) < self.samples:
            first, end = kept.T
            strips = np.stack([first, end - first, strips[which, 2] + first - strips[which, 0]], 1)
            live = replace(live, kept_strips=strips)
            self._live, self._kept_strips, self.samples = live, strips, count

    def sequence_of(self, id_: int) -> int:
        """That of the live row with this id, or -1."""
        row = self._live_row(id_) if self._ids[0] <= id_ <= self._ids[1] else -1
        return self.run.sequence_at(row) if row >= 0 else -1

    def bury_row(self, id_: int, victim: int) -> bool:
        """Whether that row was alive here."""
        if not self._sequences[0] <= victim <= self._sequences[1]:
            return False
        if (row := self._live_row(id_)) < 0 or self.run.sequence_at(row) != victim:
            return False
        self._own_marks()[row >> 3] |= 1 << (row & 7)
        self.dead_rows += 1
        return True

    def mark(self, rows: Array) -> None:
        marks = np.frombuffer(self._own_marks(), np.uint8)
        rows = rows[marks[rows >> 3] >> (rows & 7) & 1 == 0]
        try:
            set_bits(marks, rows)
            self.dead_rows += len(rows)
        except BaseException:  # Ctrl-C fell between the marks and their count
            self.dead_rows = int(np.count_nonzero(np.unpackbits(marks)))
            raise

    def _live_row(self, id_: int) -> int:
        row = self.run.order("ids").row_of(id_)
        marks = self._marks if self._live is None else self._live.dead
        return -1 if row < 0 or (marks is not None and marks[row >> 3] >> (row & 7) & 1) else row

    def _own_marks(self) -> bytearray:
        if live := self._live:
            self._marks = bytearray((live.no_bits() if live.dead is None else live.dead).data)
            self._live = None
        return self._marks


def bury(tombstones: Tombstones, runs: Sequence[MarkedRun]) -> None:
    """Mark the victims in runs that are older than all the tombstones."""
    for place, rows in tombstones.victims((run.live(), run.expired_before) for run in runs):
        if len(rows):
            runs[place].mark(rows)
    before, gone = tombstones.expired_before(), tombstones.samples()
    for run in runs:
        if len(gone):
            run.remove_samples(gone)
        run.expired_before = max(run.expired_before, before)
