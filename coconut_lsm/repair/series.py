"""Rescuing the intact rows of a damaged index of series."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..columns import COLUMNS, Checked, Column
from ..errors import CorruptionError
from ..kernels.layout import DTYPES, ITEM_SIZES, Array, Columns, split_location
from ..lsm.catalog import Catalog
from ..lsm.tombstones import Tombstones
from ..lsm.writer import Writer
from ..series import updates
from ..series.rows import Rows
from ..storage.locations import read_texts, read_unchecked_series, renumber_stores
from ..storage.log import Log
from ..storage.manifest import CatalogEntry
from ..storage.merge import concatenate
from ..storage.record import row_columns
from ..storage.run import LiveRun
from ..timestamps import TimeKind
from .salvage import DamagedIndex

_TABLE_COLUMNS = {"sequences", "checks", "locations", *(column.name for column in COLUMNS)}


class SeriesRescue:
    """Builds a table of every live row, and then copies the intact ones to a new index.

    The table has a run's columns, and its locations refer to all the logs of the damaged index.
    Rows come from the undamaged runs, from the logs of the damaged runs, and from unflushed logs.

    Attributes:
        catalog: the catalog with which the new index starts.
        exact: whether every write that could affect the result was readable.
    """

    kind = Catalog

    def __init__(self, damaged: DamagedIndex, report: dict[str, Any]) -> None:
        self._summarizer = damaged.summarizer
        self._report = report
        self._logs: list[Log] = []
        self._tombstones: list[bytes] = []
        self._time_kind = damaged.manifest.catalog.clock

        chunks = []
        needed_logs = set(damaged.unflushed_logs)
        for number, salvaged in enumerate(damaged.runs):
            intact_run = None if len(salvaged.bad_pages) else salvaged.run
            first_store = len(self._logs)
            for log in salvaged.logs:
                logged = self._read_log(damaged, log)
                if not intact_run:
                    chunks += logged
            if not intact_run:
                # A tombstone in any later log may have deleted one of this run's rows.
                needed_logs.update(log for later in damaged.runs[number:] for log in later.logs)
            elif intact_run.rows:
                chunks.append(_live_rows(salvaged.entry.with_dead(intact_run), first_store))
        for log in damaged.unflushed_logs:
            chunks += self._read_log(damaged, log)
        self.exact = needed_logs.isdisjoint(damaged.unreadable_logs)

        table = concatenate(chunks)
        tombstones = Tombstones(b"".join(self._tombstones))
        next_id = max(damaged.manifest.catalog.next_id, _highest_id(table, tombstones) + 1)
        self.catalog = CatalogEntry(next_id, clock=int(self._time_kind))
        self._table = _surviving_rows(table, tombstones) if table else {"ids": np.empty(0)}

    def _read_log(self, damaged: DamagedIndex, log: Log) -> list[Columns]:
        """Add a log to the stores, note its tombstones, and return its rows as up to one chunk."""
        records = [record for record, _ in damaged.records(log)]
        self._logs.append(log)
        self._tombstones += [record.tombstones for record in records]
        self._time_kind = max([self._time_kind, *(record.time_kind for record in records)])
        with_rows = [record for record in records if len(record.values)]
        return [row_columns(with_rows, len(self._logs) - 1)] if with_rows else []

    def write(self, writer: Writer) -> int:
        """Load the intact rows into the new index, and return their number."""
        _, kept = updates.load(writer, self._intact_batches(writer.budget.input_batch_rows))
        self._report["lost_ids"].sort()
        return kept

    def _intact_batches(self, max_rows: int) -> Iterator[Rows]:
        """Yield the rows that pass their checksums, in order, in batches of one dtype."""
        for start in range(0, len(self._table["ids"]), max_rows):
            dtype_codes = split_location(self._table["locations"][start : start + max_rows])[2]
            cuts = np.flatnonzero(np.diff(dtype_codes)) + 1
            for rows in np.split(start + np.arange(len(dtype_codes)), cuts):
                values, intact = self._read_series(rows)
                self._report["lost_ids"] += self._table["ids"][rows[~intact]].tolist()
                time_kind = TimeKind(self._time_kind)
                yield Rows(values[intact], self._read_columns(rows[intact]), time_kind)

    def _read_series(self, rows: Array) -> tuple[Array, Array]:
        """Return the values of some rows of one dtype, and a mask of those that are intact."""
        points = self._summarizer.shape.points
        locations = self._table["locations"][rows]
        stores, offsets, dtype_codes = split_location(locations)
        log_sizes = np.array([log.size for log in self._logs])
        inside_log = offsets + points * ITEM_SIZES[dtype_codes] <= log_sizes[stores]
        readable = np.flatnonzero(inside_log)

        values = np.zeros((len(rows), points), DTYPES[dtype_codes[0]])
        for _, places, found in read_unchecked_series(locations[readable], self._logs, points):
            values[readable[places]] = found
        return values, inside_log & self._summarizer.intact(values, self._table["checks"][rows])

    def _read_columns(self, rows: Array) -> Checked:
        checked: Checked = {}
        for column in COLUMNS:
            if not column.is_text:
                checked[column.name] = self._table[column.name][rows]
            elif column.name in self._table:
                checked[column.name] = self._read_texts(column, rows)
        return checked

    def _read_texts(self, column: Column, rows: Array) -> list[bytes | None]:
        """Return the rows' texts, with None for each damaged one. Those are found by halving."""
        try:
            return read_texts(self._table[column.name][rows], self._logs)
        except CorruptionError:
            if len(rows) == 1:
                self._report[f"lost_{column.name}"].append(int(self._table["ids"][rows[0]]))
                return [None]
        half = len(rows) // 2
        return self._read_texts(column, rows[:half]) + self._read_texts(column, rows[half:])


def _live_rows(live: LiveRun, first_store: int) -> Columns:
    """Return a run's live rows for the table, in which its logs are numbered from `first_store`."""
    run = live.run
    alive = live.alive_between(0, run.rows)
    chunk = {name: run.columns[name][alive] for name in run.columns.keys() & _TABLE_COLUMNS}
    return renumber_stores(chunk, np.full(len(run.stores), first_store))


def _highest_id(table: Columns, tombstones: Tombstones) -> int:
    """Return the highest id of any row or tombstone, or -1."""
    in_rows = int(table["ids"].max(initial=-1)) if table else -1
    return max(in_rows, int(tombstones.named_rows()[0].max(initial=-1)))


def _surviving_rows(table: Columns, tombstones: Tombstones) -> Columns:
    """Return the last version of each id that no tombstone removes, in order of arrival."""
    ids = table["ids"]
    sequences = table["sequences"]
    rows = np.lexsort((sequences, ids))
    is_last_version = np.append(ids[rows[1:]] != ids[rows[:-1]], True)[: len(rows)]
    rows = rows[is_last_version]
    rows = rows[tombstones.survivors(table["times"][rows], sequences[rows])]
    rows = rows[np.argsort(sequences[rows])]
    return {name: column[rows] for name, column in table.items()}
