"""Sorting more rows than fit in memory.

Sorted batches wait in memory until they reach the budget. They are then merged into a spill, which
is a temporary run in a file that is never synced.
"""

from collections.abc import Callable, Iterator, Sequence

from ..kernels.layout import BLOCK, Columns
from ..storage.folder import Folder
from ..storage.log import Store
from ..storage.merge import merge
from ..storage.run import DERIVED, LiveRun, Run
from ..storage.run_writer import Samples, pack_run, sorted_rows, write_run
from ..summary._summarizer import Summarizer
from .budget import MERGE_STEP_BYTES, Budget

FAN_IN = 64  # At most this many runs are merged at once.
_SPILL_LEAF_ROWS = 1 << 20  # A spill is never searched, so it needs few leaves.
_ROW_OVERHEAD_BYTES = 96  # A merge also holds each row's codes, key and place in the sorted order.


class ExternalSort:
    """Collects rows, and then yields them in key order. Leaving the `with` block removes spills.

    The rows' locations refer to `stores`, which may grow while rows are added. For recordings,
    `samples` returns the samples that a merge of some runs must keep.
    """

    def __init__(
        self,
        folder: Folder,
        summarizer: Summarizer,
        budget: Budget,
        stores: Sequence[Store],
        samples: Callable[[Sequence[LiveRun]], Samples | None] = lambda runs: None,
    ) -> None:
        self._folder = folder
        self._summarizer = summarizer
        self._budget = budget
        self._stores = stores
        self._samples = samples
        self._spilled: list[LiveRun] = []
        self._in_memory: list[LiveRun] = []
        # A path is added before its file exists, so that Ctrl-C cannot leave the file behind.
        self._paths: list[str] = []
        self.rows = 0

    @property
    def runs(self) -> list[LiveRun]:
        """The sorted runs so far, from oldest to newest."""
        return self._spilled + self._in_memory

    def add(self, columns: Columns) -> None:
        rows = sorted_rows(columns, self._summarizer)
        self.add_run(pack_run(rows, self._summarizer, BLOCK))

    def add_run(self, run: Run) -> None:
        self._in_memory.append(LiveRun(run))
        self.rows += run.rows
        rows_in_memory = sum(live.run.weight for live in self._in_memory)
        if len(self._in_memory) >= FAN_IN or rows_in_memory >= self._budget.sort_rows:
            self._spilled.append(self._spill(self._in_memory))
            self._in_memory = []

    def sorted(self, *others: LiveRun) -> Iterator[Columns]:
        """Return chunks of all the rows in key order, merged with the rows of `others`."""
        while len(self._spilled) > FAN_IN:
            self._reduce_spills()
        return self._merge([*others, *self.runs])

    def _reduce_spills(self) -> None:
        """Make one pass that merges neighbouring spills, and stop early once FAN_IN remain."""
        start = 0
        while start < len(self._spilled) - 1 and len(self._spilled) > FAN_IN:
            excess = len(self._spilled) - FAN_IN
            group = self._spilled[start : start + min(FAN_IN, excess + 1)]
            self._spilled[start : start + len(group)] = [self._spill(group)]
            self._folder.discard(live.run.path for live in group)
            start += 1

    def _merge(self, runs: list[LiveRun]) -> Iterator[Columns]:
        """Merge runs in the largest steps that fit, because a step has a fixed cost per run.

        A chunk gets a quarter of the free memory. Up to three are alive at once: the gathered
        chunk, its sorted copy, and the previous chunk.
        """
        used_bytes = sum(
            column.nbytes for live in self._in_memory for column in live.run.columns.values()
        )
        chunk_bytes = min((self._budget.memory_bytes - used_bytes) // 4, MERGE_STEP_BYTES)
        row_bytes = max((_row_bytes(live.run) for live in runs), default=1)
        chunk_rows = max(self._budget.merge_step_rows, chunk_bytes // row_bytes)
        return merge(runs, self._stores, chunk_rows)

    def _spill(self, runs: list[LiveRun]) -> LiveRun:
        path = self._folder.new_file("spill")
        self._paths.append(path)
        rows = sum(live.rows for live in runs)
        chunks = self._merge(runs)
        samples = self._samples(runs)
        return LiveRun(
            write_run(
                path, chunks, rows, self._summarizer, _SPILL_LEAF_ROWS, samples=samples, spill=True
            )
        )

    def __enter__(self) -> "ExternalSort":
        return self

    def __exit__(self, *_: object) -> None:
        self._folder.discard(self._paths)


def _row_bytes(run: Run) -> int:
    """Return the memory that one row of a run takes during a merge."""
    carried = run.columns.keys() - {"codes", *DERIVED}
    return _ROW_OVERHEAD_BYTES + sum(run.columns[name][:1].nbytes for name in carried)
