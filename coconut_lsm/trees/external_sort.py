"""Sorting more rows than memory holds. A spilled partition is an ordinary run, never synced."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from ..kernels.layout import BLOCK, Array, Columns
from ..storage.folder import Folder
from ..storage.log import Store
from ..storage.merge import merge
from ..storage.run import DERIVED, LiveRun, Run
from ..storage.run_writer import Samples, pack_run, sorted_rows, write_run
from ..summary._summarizer import Summarizer

FAN_IN = 64  # partitions merged at once
_MOST_CHUNK_BYTES = 8 << 20


@dataclass(frozen=True)
class Budget:
    """The `memory` setting, in rows."""

    held: int  # rows kept in memory before they go to a file; twice as many may be there at once
    chunk: int  # rows that one step of a sort or merge works on, of which it makes a few copies
    piece: int  # input series that are converted and checked at a time
    room: int  # what `held` would be, were memory its only limit
    memory: int  # bytes

    @classmethod
    def of(cls, memory: int, summarizer: Summarizer, most: int) -> "Budget":
        room = max(16, memory // (4 * summarizer.row_bytes))
        held = min(most, room)
        chunk = max(16, min(held // 4, _MOST_CHUNK_BYTES // summarizer.row_bytes))
        piece = max(
            1, min(held, min(max(memory // 4, 1 << 20), 32 << 20) // (8 * summarizer.length))
        )
        return cls(held, max(chunk, (1 << 20) // summarizer.row_bytes), piece, room, memory)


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
        self._paths: list[str] = []  # each is noted before its file exists, in case of Ctrl-C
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
            while done < len(self._spilled) - 1 and (excess := len(self._spilled) - FAN_IN) > 0:
                group = self._spilled[done : done + min(FAN_IN, excess + 1)]
                self._spilled[done : done + len(group)] = [self._spill(group)]
                self._folder.discard(partition.run.path for partition in group)
                done += 1
        return self._merge([*others, *self.partitions])

    def _merge(self, partitions: list[LiveRun]) -> Iterator[Columns]:
        """A step has a fixed cost for each partition, so it takes what memory is free.

        There are three copies of a chunk at most: as gathered, as sorted, and the one before.
        """
        held = sum(column.nbytes for p in self._held for column in p.run.columns.values())
        size = min((self._budget.memory - held) // 4, _MOST_CHUNK_BYTES)
        widest = max((_row_bytes(partition.run) for partition in partitions), default=1)
        return merge(partitions, self._stores, max(self._budget.chunk, size // widest))

    def _spill(self, partitions: list[LiveRun]) -> LiveRun:
        path, rows = self._folder.new_file("spill"), sum(p.rows for p in partitions)
        self._paths.append(path)
        chunks = self._merge(partitions)
        samples = self._samples([partition.run for partition in partitions])
        return LiveRun(
            write_run(path, chunks, rows, self._summarizer, 1 << 20, (), samples, sync=False)
        )

    def __enter__(self) -> "ExternalSort":
        return self

    def __exit__(self, *_: object) -> None:
        self._folder.discard(self._paths)


def _row_bytes(run: Run) -> int:
    """What a row takes in a merge, with an allowance for its codes, key and place in the order."""
    carried = run.columns.keys() - {"codes", *DERIVED}
    return 96 + sum(run.columns[name][:1].nbytes for name in carried)
