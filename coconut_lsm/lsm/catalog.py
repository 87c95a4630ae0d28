"""The catalog: what an index knows apart from its rows."""

import os
from collections.abc import Sequence
from typing import ClassVar, TypeVar

from ..kernels.layout import Array
from ..search.view import View
from ..storage.manifest import CatalogEntry
from ..storage.record import Logged, OneRow, Record
from ..storage.run import LiveRun
from ..storage.run_writer import Samples
from ..storage.settings import Settings
from ..summary._summarizer import Summarizer
from ..timestamps import TimeKind
from .buffer import Buffer, SeriesBuffer
from .history import History
from .tombstones import Tombstones

_Catalog = TypeVar("_Catalog", bound="Catalog")


class Catalog:
    """The counters of an index of series.

    The engine also asks its catalog about everything that differs between series and recordings,
    such as the type of buffer. `RecordingCatalog` overrides those members.
    """

    kind: ClassVar[str] = "series"
    buffer_type: ClassVar[type[Buffer]] = SeriesBuffer
    rows_stay_in_logs: ClassVar[bool] = True  # The values stay in logs, which runs point into.
    # A larger memtable would make recovery, and searches of the recent past, slower.
    most_memtable_rows: ClassVar[int] = 1 << 17

    def __init__(self, settings: Settings, summarizer: Summarizer, stored: CatalogEntry) -> None:
        self.settings = settings
        self.summarizer = summarizer
        self.next_id = stored.next_id
        self.next_sequence = stored.next_sequence
        self.time_kind = TimeKind(stored.clock)
        self.identity = stored.identity or os.urandom(16).hex()
        self.epochs = stored.epochs

    def entry(self) -> CatalogEntry:
        counters = self.next_id, self.next_sequence, int(self.time_kind)
        return CatalogEntry(*counters, (), self.identity, self.epochs)

    def history(self) -> History:
        return History(self.identity, self.epochs, self.next_sequence)

    def copy(self: _Catalog) -> _Catalog:
        return type(self)(self.settings, self.summarizer, self.entry())

    def size_of(self, record: Record) -> int:
        """Count the rows or samples that a record adds."""
        return len(record.values)

    def advance_past(self, record: Record, size: int) -> None:
        """Advance the counters past a record. A replayed record may be older than they are."""
        if (after := record.next_sequence()) > self.next_sequence:
            self.next_sequence = after
        self.time_kind = self.time_kind or record.time_kind
        if size:
            self._advance_past_rows(record)

    def _advance_past_rows(self, record: Record) -> None:
        self.next_id = max(self.next_id, int(record.id_array().max()) + 1)

    def advance_past_one_row(self, row: OneRow) -> None:
        """Do the work of `advance_past` for a write of one series."""
        self.next_sequence = row.sequence + 1
        self.time_kind = self.time_kind or row.time_kind
        if row.id >= self.next_id:
            self.next_id = row.id + 1

    def apply_tombstones(self, tombstones: Tombstones) -> None:
        """Forget what tombstones remove. For series there is nothing to do: ids are not reused."""

    def replay(self, logged: Logged, data: Array) -> tuple[Array, int]:
        """Advance past many records at once, and apply their tombstones. `data` is their log.

        Returns the rows that outlive those tombstones, and how many rows or samples were added.
        """
        self.next_sequence = max(self.next_sequence, logged.next_sequence)
        self.time_kind = self.time_kind or TimeKind(logged.time_kind)
        return self._replay_rows(logged.rows, Tombstones(logged.tombstones), data)

    def _replay_rows(self, rows: Array, tombstones: Tombstones, data: Array) -> tuple[Array, int]:
        self.next_id = max(self.next_id, int(rows["ids"].max(initial=-1)) + 1)
        alive = rows[tombstones.survivors(rows["times"], rows["sequences"])] if tombstones else rows
        return alive, len(rows)

    def samples(self, runs: Sequence[LiveRun]) -> Samples | None:
        """Give the samples that a merge of these neighbouring runs must hold, if any."""
        return None

    def view(self, runs: Sequence[LiveRun]) -> View:
        return View(self.settings, self.summarizer, runs, self.time_kind)
