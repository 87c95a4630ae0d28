"""The memtable: the rows of one log, in key order, until they are flushed."""

from collections.abc import Sequence

from ..kernels.layout import HIGHEST, LOWEST
from ..storage.log import Log
from ..storage.merge import concatenate, merge
from ..storage.record import Record
from ..storage.run import LiveRun, Run
from ..storage.run_writer import pack_run
from .buffer import Older
from .catalog import Catalog
from .marked_run import MarkedRun
from .tombstones import Tombstones

SMALL_RUN_ROWS = 8192
MOST_SMALL_RUNS = 5


class Memtable:
    """Small writes gather in a buffer that keeps their key order. A full buffer, or a large write,
    becomes a run in memory, so that search, deletes and merges know one kind of thing.

    Its Version owns it, and holds the lock for every change.
    """

    def __init__(self, log: Log, catalog: Catalog) -> None:
        self.log, self._summarizer = log, catalog.summarizer
        self.buffer = catalog.buffer(catalog.summarizer, log)
        self.runs: list[MarkedRun] = []
        self.size = 0  # rows or samples, dead ones included, and tombstones
        self.frozen = self.flushed = False

    def run_of(self, record: Record, older: Older) -> Run:
        """For a record that is too large for the buffer. Needs no lock."""
        return self.buffer.run_of(self._summarizer, record, older, [self.log])

    def add(self, record: Record, size: int, start: int, older: Older) -> None:
        """Take a small record, which begins at `start` in the log."""
        if self.buffer.size + size > self.buffer.capacity:
            self.seal_buffer(older)
        self.buffer.add(record, size, start)

    def add_run(self, run: Run | None, older: Older) -> None:
        self.seal_buffer(older)
        self.runs = self._with(run)

    def seal_buffer(self, older: Older) -> None:
        if self.buffer.size:
            empty = type(self.buffer)(self._summarizer, self.log)
            # Both change at once, in case of Ctrl-C.
            self.runs, self.buffer = self._with(self.buffer.sorted(older)), empty

    def _with(self, run: Run | None) -> list[MarkedRun]:
        return [*self.runs, MarkedRun(LiveRun(run))] if run and run.weight else self.runs

    def make_way_for(self, tombstones: Tombstones, older: Older) -> None:
        """The buffer buries rows only one at a time, so for more it becomes a run first."""
        if self.buffer.size:
            victims = tombstones.victims([(self.buffer.live(older), LOWEST)])
            if len(tombstones.samples()) or any(len(rows) for _, rows in victims):
                self.seal_buffer(older)

    def mostly_dead(self) -> bool:
        alive = sum([m.samples or m.run.rows - m.dead_rows for m in self.runs]) + self.buffer.size
        return 2 * alive < self.size - self.log.contents.tombstones

    def small_runs(self) -> list[LiveRun]:
        """The runs at the end, if they are so many and so small that they should merge."""
        small = self.runs[-1 - MOST_SMALL_RUNS :]
        sizes = (marked.run.weight for marked in small)
        many = len(small) > MOST_SMALL_RUNS and max(sizes) < SMALL_RUN_ROWS
        return [marked.live() for marked in small] if many else []

    def merged(self, small: Sequence[LiveRun], catalog: Catalog) -> Run:
        """Needs no lock."""
        rows = concatenate(list(merge(small, [self.log], HIGHEST >> 24)))
        samples = catalog.samples(small)
        return pack_run(rows, self._summarizer, self._summarizer.leaf_size, [self.log], samples)

    def replace_last(self, count: int, run: Run) -> None:
        self.runs = [*self.runs[:-count], MarkedRun(LiveRun(run))]
