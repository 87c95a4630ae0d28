"""The memtable: the rows of one log, in key order, until they are flushed."""

from collections.abc import Callable

import numpy as np

from ..kernels.layout import HIGHEST
from ..storage.log import Log
from ..storage.merge import concatenate, merge
from ..storage.record import Record
from ..storage.run import LiveRun, Run
from ..storage.run_writer import pack_run
from .buffer import Buffer
from .catalog import Catalog
from .tombstones import Tombstones

SMALL_RUN_ROWS = 8192
MOST_SMALL_RUNS = 5
_SAMPLES_A_ROW = 8  # that take as much memory as one

Older = Callable[[], list[LiveRun]]  # every sorted run of the index, for windows that reach back


class Memtable:
    """Small writes gather in a sorted buffer. That, once full, or a large write, becomes a run in
    memory, so that search, deletes and merges know one kind of thing.

    Its Version owns it, and holds the lock for every change.
    """

    def __init__(self, log: Log, catalog: Catalog) -> None:
        self.log, self.buffer = log, catalog.new_buffer([log])
        self.runs: list[LiveRun] = []
        self.size = 0  # rows or samples, dead ones included, and tombstones
        self.frozen = self.flushed = False

    def add(self, record: Record, size: int, run: Run | None, older: Older) -> None:
        """`run` holds the record's rows, if they are too many for the buffer."""
        if run or self.buffer.size + size > self.buffer.capacity:
            self.seal_buffer(older)
        if run:
            self._append(LiveRun(run), self.buffer)
        elif size:
            self.buffer.add(record, size)
        self.size += size

    def bury(self, tombstones: Tombstones, older: Older) -> None:
        # A buffer has no dead rows: one that may hold a victim becomes a run first.
        ids = tombstones.named_rows()[0]
        if len(ids) < len(tombstones) or self.buffer.may_hold(ids):
            self.seal_buffer(older)
        self.runs = [tombstones.applied(live) for live in self.runs]
        self.size += 0 if self.frozen else len(tombstones)

    def seal_buffer(self, older: Older) -> None:
        if self.buffer.size:
            self._append(self.buffer.run(older), self.buffer.emptied())

    def mostly_dead(self) -> bool:
        return 2 * (sum(live.rows for live in self.runs) + self.buffer.size) < self.size

    def tidied(self, catalog: Catalog) -> list[LiveRun] | None:
        """The runs with the small ones at the end merged, if there are many. Needs no lock."""
        small = self.runs[-1 - MOST_SMALL_RUNS :]
        if len(small) <= MOST_SMALL_RUNS or any(
            live.run.weight - _repeated(live.run) >= SMALL_RUN_ROWS for live in small
        ):
            return None
        rows = concatenate(list(merge(small, [self.log], HIGHEST >> 24)))
        samples, stores = catalog.samples([live.run for live in small]), small[0].run.stores
        run = pack_run(rows, catalog.summarizer, catalog.settings.leaf_size, stores, samples)
        return [*self.runs[: -len(small)], LiveRun(run)]

    def _append(self, live: LiveRun, buffer: Buffer) -> None:
        self.runs, self.buffer = [*self.runs, live], buffer  # at once, in case of Ctrl-C
        self.size += _repeated(live.run) // _SAMPLES_A_ROW


def _repeated(run: Run) -> int:
    """The samples that a run holds again, before each recording's new ones, at most."""
    return int(np.minimum(run.strips[:, 1], run.summarizer.shape.length - 1).sum())
