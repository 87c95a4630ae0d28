"""Sorting more rows than memory holds. A spilled partition is an ordinary run, never synced."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from ..kernels.layout import BLOCK, Array, Columns
from ..storage.folder import Folder
from ..storage.log import Store
from ..storage.merge import merge
from ..storage.run import LiveRun, Run
from ..storage.run_writer import Samples, pack_run, sorted_rows, write_run
from ..summary._summarizer import Summarizer

FAN_IN = 64  # partitions merged at once


@dataclass(frozen=True)
class Budget:
    """The `memory` setting, in rows."""

    held: int  # rows kept in memory before they go to a file; twice as many may be there at once
    chunk: int  # rows that one step of a sort or merge works on, of which it makes a few copies
    piece: int  # input series that are converted and checked at a time
    room: int  # what `held` would be, were memory its only limit

    @classmethod
    def of(cls, memory: int, summarizer: Summarizer, most: int) -> "Budget":
        room = max(16, memory // (4 * summarizer.row_bytes))
        held = min(most, room)
        chunk = max(16, min(held // 4, (8 << 20) // summarizer.row_bytes))
        piece = max(
            1, min(held, min(max(memory // 4, 1 << 20), 32 << 20) // (8 * summarizer.length))
        )
        return cls(held, max(chunk, (1 << 20) // summarizer.row_bytes), piece, room)


class ExternalSort:
    """Locations in the rows index `stores`, which may grow meanwhile."""

    def __init__(
        self,
        folder: Folder,
        summarizer: Summarizer,
        budget: Budget,
        stores: Sequence[Store],
        samples: Callable[[Sequence[Run]], Samples | None] = lambda runs: None,
    ) -> None:
        self._folder, self._summarizer, self._budget = folder, summarizer, budget
        self._stores, self._samples = stores, samples
        self._spilled: list[LiveRun] = []
        self._held: list[LiveRun] = []
        self.rows = 0

    @property
    def partitions(self) -> list[LiveRun]:
        """From oldest to newest."""
        return self._spilled + self._held

    def add(self, columns: Columns) -> None:
        rows = sorted_rows(columns, self._summarizer)
        self.add_run(pack_run(rows, self._summarizer, BLOCK))

    def add_run(self, run: Run) -> None:
        self._held.append(LiveRun(run))
        self.rows += run.rows
        if (
            len(self._held) >= FAN_IN
            or sum(p.run.weight for p in self._held) >= 2 * self._budget.room
        ):
            self._spilled.append(self._spill(self._held))
            self._held = []

    def holds(self, ids: Array) -> Array:
        """Which of `ids` some row has already."""
        found = (partition.find(ids)[0] for partition in self.partitions)
        return next((which for which in found if len(which)), ids[:0])

    def sorted(self, *others: LiveRun) -> Iterator[Columns]:
        """All rows in key order, with those of `others`, after as many passes as that takes."""
        while len(self._spilled) > FAN_IN:
            done = 0
            while done < len(self._spilled) - 1 and len(self._spilled) > FAN_IN:
                group = self._spilled[done : done + FAN_IN]
                self._spilled[done : done + FAN_IN] = [self._spill(group)]
                self._folder.discard(partition.run.path for partition in group)
                done += 1
        return merge([*others, *self.partitions], self._stores, self._budget.chunk)

    def _spill(self, partitions: list[LiveRun]) -> LiveRun:
        path, rows = self._folder.new_file("spill"), sum(p.rows for p in partitions)
        chunks = merge(partitions, self._stores, self._budget.chunk)
        samples = self._samples([partition.run for partition in partitions])
        return LiveRun(
            write_run(path, chunks, rows, self._summarizer, 1 << 20, (), samples, sync=False)
        )

    def __enter__(self) -> "ExternalSort":
        return self

    def __exit__(self, *_: object) -> None:
        self._folder.discard(partition.run.path for partition in self._spilled)
