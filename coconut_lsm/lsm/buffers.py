"""How log records become runs in memory: small ones gather in a buffer, large ones go at once."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np
from sortedcontainers import SortedList

from ..kernels.layout import OFFSET_BITS, OFFSET_MASK, Array, Columns
from ..storage.log import Store
from ..storage.merge import concatenate
from ..storage.record import Record, row_columns, single_columns
from ..storage.run import LiveRun, Run
from ..storage.run_writer import Samples, pack_run, sorted_rows
from ..storage.settings import Settings
from ..storage.strips import read_samples
from ..summary._summarizer import Summarizer


class Buffer(abc.ABC):
    """Records wait here untouched until a search needs them, which keeps small writes cheap."""

    def __init__(self, settings: Settings, summarizer: Summarizer, stores: Sequence[Store]) -> None:
        self._settings, self._summarizer, self._stores = settings, summarizer, stores
        self._waiting: list[Record] = []
        self._run: LiveRun | None = None
        self.size = 0

    @staticmethod
    @abc.abstractmethod
    def size_of(record: Record) -> int:
        """The rows or samples that a record adds."""

    @abc.abstractmethod
    def whole(self, record: Record, older: Sequence[LiveRun]) -> Run:
        """A run of this record alone. `older` are all the runs before it."""

    @abc.abstractmethod
    def _build(self, older: Sequence[LiveRun]) -> Run: ...

    def add(self, record: Record, size: int) -> None:
        record.values = record.values.copy()  # the caller's array is theirs again on return
        self._waiting.append(record)
        self._run = None
        self.size += size

    def may_hold(self, ids: Array) -> bool:
        return self.size > 0

    def run(self, older: Sequence[LiveRun]) -> LiveRun:
        if self._run is None:
            self._run = LiveRun(self._build(older))
        return self._run


class SeriesBuffer(Buffer):
    """Rows in NumPy columns, and their invSAX order in a sorted list."""

    def __init__(self, settings: Settings, summarizer: Summarizer, stores: Sequence[Store]) -> None:
        super().__init__(settings, summarizer, stores)
        self._columns: Columns = {}
        self._order = SortedList()  # of key << 32 | row
        self._singles: dict[np.dtype[Any], dict[int, bytes]] = {}  # they wait too, by log offset
        self._ids: set[int] = set()
        self._noted = 0  # waiting records whose ids are in the set

    @staticmethod
    def size_of(record: Record) -> int:
        return len(record.values)

    def add_single(self, record: bytes, offset: int, dtype: np.dtype[Any], id_: int) -> None:
        self._singles.setdefault(dtype, {})[offset] = record
        self._ids.add(id_)
        self._run = None
        self.size += 1

    def may_hold(self, ids: Array) -> bool:
        self._note_ids()
        return len(ids) > 4096 or not self._ids.isdisjoint(ids.tolist())

    def _note_ids(self) -> None:
        waiting = self._waiting
        new = b"".join([record.ids for record in waiting[self._noted :]])
        self._ids.update(memoryview(new).cast("q"))
        self._noted = len(waiting)

    def whole(self, record: Record, older: Sequence[LiveRun]) -> Run:
        columns = row_columns([record]) | self._summarizer.of_series(record.values)
        return self._packed(sorted_rows(columns, self._summarizer))

    def _build(self, older: Sequence[LiveRun]) -> Run:
        pieces = [single_columns(singles, dtype) for dtype, singles in self._singles.items()]
        if waiting := self._waiting:
            values = np.concatenate([record.values for record in waiting])
            pieces.append(row_columns(waiting) | {"series": values})
        if pieces:
            new = concatenate(pieces)
            new |= self._summarizer.of_series(new.pop("series"))
            keys = enumerate(self._summarizer.keys(new["codes"]).tolist(), len(self._order))
            order = self._order.copy()  # Ctrl-C must leave them all in step
            order.update([key << 32 | row for row, key in keys])
            columns = concatenate([self._columns, new]) if self._columns else new
            self._note_ids()
            self._columns, self._order, self._singles = columns, order, {}
            self._waiting, self._noted = [], 0
        rows = np.array([entry & 0xFFFFFFFF for entry in self._order], np.intp)
        return self._packed(
            {name: column.take(rows, axis=0) for name, column in self._columns.items()}
        )

    def _packed(self, columns: Columns) -> Run:
        return pack_run(columns, self._summarizer, self._settings.leaf_size, self._stores)


class SampleBuffer(Buffer):
    """Chunks of recordings."""

    @staticmethod
    def size_of(record: Record) -> int:
        return record.values.size

    def whole(self, record: Record, older: Sequence[LiveRun]) -> Run:
        return self._windows([record], older)

    def _build(self, older: Sequence[LiveRun]) -> Run:
        return self._windows(self._waiting, older)

    def _windows(self, records: Sequence[Record], older: Sequence[LiveRun]) -> Run:
        length, runs = self._settings.length, [live.run for live in older]
        grown: dict[int, list[Record]] = {}
        for record in records:
            grown.setdefault(int(record.id_array()[0]) >> OFFSET_BITS, []).append(record)
        pieces: list[Array] = []
        strips, starts, ids, size = [], [], [], 0
        for _, chunks in sorted(grown.items()):
            new = int(chunks[0].id_array()[0])
            first = new - min(length - 1, new & OFFSET_MASK)
            strip = np.concatenate(
                [*read_samples(runs, first, new), *(c.values[0] for c in chunks)]
            )
            offsets = self._whole_windows(strip, first & OFFSET_MASK)
            pieces.append(strip)
            strips.append((first, len(strip), size))
            starts.append(size + offsets)
            ids.append(first + offsets)
            size += len(strip)
        samples = np.concatenate(pieces)
        columns = self._summarizer.of_windows(samples, np.concatenate(starts))
        rows = sorted_rows({"ids": np.concatenate(ids), **columns}, self._summarizer)
        held = Samples(np.array(strips, np.int64), samples.dtype, [samples])
        return pack_run(rows, self._summarizer, self._settings.leaf_size, (), held)

    def _whole_windows(self, strip: Array, offset: int) -> Array:
        """Where the windows start that are on the stride and touch no gap."""
        length, stride = self._settings.length, self._settings.stride
        starts = np.arange(-offset % stride, len(strip) - length + 1, stride)
        if len(gaps := np.flatnonzero(np.isnan(strip))):
            return np.asarray(
                starts[np.searchsorted(gaps, starts) == np.searchsorted(gaps, starts + length)]
            )
        return starts
