"""The memtable: the rows of one log, searchable in memory until they are flushed."""

from collections.abc import Sequence

from ..kernels.layout import HIGHEST, LOWEST
from ..storage.log import Log
from ..storage.merge import concatenate, merge
from ..storage.record import Record
from ..storage.run import LiveRun, Run
from ..storage.run_writer import pack_run
from .buffer import OlderRuns
from .catalog import Catalog
from .run_state import RunState
from .tombstones import Tombstones

# More than MOST_SMALL_RUNS consecutive runs, each under SMALL_RUN_ROWS rows, are merged into one.
SMALL_RUN_ROWS = 8192
MOST_SMALL_RUNS = 5
_ALL_ROWS_AT_ONCE = HIGHEST >> 24  # a step for `merge` that is too large to reach or to overflow


class Memtable:
    """The unflushed rows of one log: a buffer of the latest small writes, and some sorted runs.

    A full buffer, or a large write, becomes a run in memory. Searches, deletes and merges then
    treat it like a run on disk. Its `Version` holds the lock for each change.
    """

    def __init__(self, log: Log, catalog: Catalog) -> None:
        self.log = log
        self.buffer = catalog.buffer_type(catalog.summarizer, log)
        self.runs: list[RunState] = []
        self.size = 0  # counts tombstones, and rows or samples whether alive or dead
        self.frozen = False  # A frozen memtable takes no more writes, and waits to be flushed.
        self._summarizer = catalog.summarizer

    def needs_own_run(self, size: int) -> bool:
        """Tell whether this many rows or samples would fill over a quarter of the buffer."""
        return 4 * size > self.buffer.capacity

    def run_of(self, record: Record, older: OlderRuns) -> Run:
        """Sort a record that is too large for the buffer into a run. This needs no lock."""
        return self.buffer.run_of(self._summarizer, record, older, [self.log])

    def add(self, record: Record, size: int, start: int, older: OlderRuns) -> None:
        """Buffer a small record, which begins at `start` in the log."""
        if self.buffer.size + size > self.buffer.capacity:
            self.seal_buffer(older)
        self.buffer.add(record, size, start)

    def add_run(self, run: Run, older: OlderRuns) -> None:
        self.seal_buffer(older)
        self.runs = self._runs_with(run)

    def seal_buffer(self, older: OlderRuns) -> None:
        """Turn the buffer into a run, and start an empty one."""
        if self.buffer.size:
            empty = type(self.buffer)(self._summarizer, self.log)
            # These change in one statement, so that Ctrl-C cannot fall between them.
            self.runs, self.buffer = self._runs_with(self.buffer.sorted(older)), empty

    def _runs_with(self, run: Run) -> list[RunState]:
        """Return a new list that ends with `run`, or the present list if `run` is empty."""
        return [*self.runs, RunState(LiveRun(run))] if run.weight else self.runs

    def seal_buffer_if_affected(self, tombstones: Tombstones, older: OlderRuns) -> None:
        """Prepare for many deletes at once. A buffer can only delete one row at a time."""
        if self.buffer.size:
            victims = tombstones.victims([(self.buffer.live(older), LOWEST)])
            if len(tombstones.samples()) or any(len(rows) for _, rows in victims):
                self.seal_buffer(older)

    def mostly_dead(self) -> bool:
        """Tell whether over half of the rows or samples that were added have been deleted."""
        in_runs = [state.live_samples or state.run.rows - state.dead_rows for state in self.runs]
        alive = sum(in_runs) + self.buffer.size
        return 2 * alive < self.size - self.log.contents.tombstones

    def small_runs(self) -> list[LiveRun]:
        """List the newest runs, if they are so many and so small that they should be merged."""
        newest = self.runs[-1 - MOST_SMALL_RUNS :]
        if len(newest) <= MOST_SMALL_RUNS:
            return []
        if max(state.run.weight for state in newest) >= SMALL_RUN_ROWS:
            return []
        return [state.live() for state in newest]

    def merged(self, small: Sequence[LiveRun], catalog: Catalog) -> Run:
        """Merge the runs that `small_runs` gave. This needs no lock."""
        rows = concatenate(list(merge(small, [self.log], _ALL_ROWS_AT_ONCE)))
        samples = catalog.samples(small)
        return pack_run(rows, self._summarizer, self._summarizer.leaf_size, [self.log], samples)

    def replace_last(self, count: int, run: Run) -> None:
        self.runs = [*self.runs[:-count], RunState(LiveRun(run))]
