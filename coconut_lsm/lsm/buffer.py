"""A memtable's buffer, where small writes wait untouched until a search needs them."""

import abc
from collections.abc import Callable, Sequence

import numpy as np
from sortedcontainers import SortedList

from ..kernels.layout import Array, Columns
from ..storage.log import Store
from ..storage.merge import concatenate
from ..storage.record import Record, row_columns
from ..storage.run import LiveRun, Run
from ..storage.run_writer import pack_run, sorted_rows
from ..storage.settings import Settings
from ..summary._summarizer import Summarizer

BUFFER_ROWS = 1024
BUFFER_POINTS = 1 << 19


class Buffer(abc.ABC):
    def __init__(self, settings: Settings, summarizer: Summarizer, stores: Sequence[Store]) -> None:
        self._settings, self._summarizer, self._stores = settings, summarizer, stores
        self._waiting: list[Record] = []
        self._run: LiveRun | None = None
        self.size, self.capacity = 0, BUFFER_ROWS

    @abc.abstractmethod
    def run_of(self, record: Record, older: Sequence[LiveRun], store: int = 0) -> Run:
        """A run of this record alone. `older` are all the runs before it."""

    @abc.abstractmethod
    def _build(self, older: Sequence[LiveRun]) -> Run: ...

    def emptied(self) -> "Buffer":
        return type(self)(self._settings, self._summarizer, self._stores)

    def add(self, record: Record, size: int) -> None:
        record.values = record.values.copy()  # the caller's array is theirs again on return
        self._waiting.append(record)
        self._run = None
        self.size += size

    def may_hold(self, ids: Array) -> bool:
        return self.size > 0

    def run(self, older: Callable[[], list[LiveRun]]) -> LiveRun:
        if self._run is None:
            self._run = LiveRun(self._build(older()))
        return self._run


class SeriesBuffer(Buffer):
    """Rows in NumPy columns, and their invSAX order in a sorted list."""

    def __init__(self, settings: Settings, summarizer: Summarizer, stores: Sequence[Store]) -> None:
        super().__init__(settings, summarizer, stores)
        self.capacity = min(BUFFER_ROWS, BUFFER_POINTS // settings.shape.points)
        self._columns: Columns = {}
        self._order = SortedList()  # of key << 32 | row
        self._ids: set[int] = set()

    def add(self, record: Record, size: int) -> None:
        self._ids.update(memoryview(record.ids).cast("q"))
        super().add(record, size)

    def may_hold(self, ids: Array) -> bool:
        return len(ids) > 4096 or not self._ids.isdisjoint(ids.tolist())

    def run_of(self, record: Record, older: Sequence[LiveRun], store: int = 0) -> Run:
        columns = row_columns([record], store) | self._summarizer.of_series(record.values)
        return self._packed(sorted_rows(columns, self._summarizer))

    def _build(self, older: Sequence[LiveRun]) -> Run:
        if waiting := self._waiting:
            values = np.concatenate([record.values for record in waiting])
            new = row_columns(waiting) | self._summarizer.of_series(values)
            keys = enumerate(self._summarizer.key.of(new["codes"]).tolist(), len(self._order))
            order = self._order.copy()  # Ctrl-C must leave them all in step
            order.update([key << 32 | row for row, key in keys])
            columns = concatenate([self._columns, new]) if self._columns else new
            self._columns, self._order, self._waiting = columns, order, []
        rows = np.array([entry & 0xFFFFFFFF for entry in self._order], np.intp)
        return self._packed({name: c.take(rows, axis=0) for name, c in self._columns.items()})

    def _packed(self, columns: Columns) -> Run:
        return pack_run(columns, self._summarizer, self._settings.leaf_size, self._stores)
