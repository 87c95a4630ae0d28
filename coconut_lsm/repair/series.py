"""What can be saved of an index of series."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import CorruptionError
from ..kernels.layout import DTYPES, ITEM_SIZES, Array, Columns, location, split_location
from ..lsm.catalog import Catalog
from ..lsm.tombstones import Tombstones
from ..lsm.writer import Writer
from ..series import updates
from ..series.sources import Rows
from ..storage.locations import read_texts, read_unchecked_series
from ..storage.log import Log
from ..storage.manifest import CatalogEntry
from ..storage.merge import concatenate
from ..storage.record import row_columns
from ..timestamps import TimeKind
from .salvage import DamagedIndex

_ROW_COLUMNS = {"ids", "times", "sequences", "checks", "locations", "labels"}


class SeriesRescue:
    """A table of every live row, from the runs that are whole and the logs of the others."""

    kind = Catalog

    def __init__(self, damaged: DamagedIndex, report: dict[str, Any]) -> None:
        self._summarizer, self._report = damaged.summarizer, report
        self._logs: list[Log] = []
        self._dead = list[bytes]()
        self._clock = damaged.manifest.catalog.clock
        pieces, needed = [], list(damaged.newest)
        for stored in damaged.runs:
            whole, first = stored.run if not len(stored.bad_pages) else None, len(self._logs)
            for log in stored.logs:
                rows = self._read(damaged, log)
                pieces += [] if whole else rows
            if whole and whole.rows:
                alive = stored.entry.with_dead(whole).alive_between(0, whole.rows)
                names = whole.columns.keys() & _ROW_COLUMNS
                piece = {name: np.array(whole.columns[name][alive]) for name in names}
                piece["locations"] += location(first, 0)
                if "labels" in piece:
                    piece["labels"][piece["labels"][:, 0] > 0, 0] += location(first, 0)
                pieces.append(piece)
            elif not whole:  # any later log may have killed its rows
                needed += [
                    log
                    for later in damaged.runs[damaged.runs.index(stored) :]
                    for log in later.logs
                ]
        for log in damaged.newest:
            pieces += self._read(damaged, log)
        self.exact = not set(needed) & set(damaged.unreadable)
        table, dead = concatenate(pieces), Tombstones(b"".join(self._dead))
        used = [
            *table.get("ids", np.empty(0)).max(initial=-1, keepdims=True),
            *dead.named_rows()[0],
        ]
        next_id = max(damaged.manifest.catalog.next_id, int(max(used)) + 1)
        self.catalog = CatalogEntry(next_id, clock=int(self._clock))
        self._table = _alive(table, dead) if table else {"ids": np.empty(0)}

    def _read(self, damaged: DamagedIndex, log: Log) -> list[Columns]:
        records = [record for record, _ in damaged.records(log)]
        self._logs.append(log)
        self._dead += [record.tombstones for record in records]
        self._clock = max([self._clock, *(record.clock for record in records)])
        filled = [record for record in records if len(record.values)]
        return [row_columns(filled, len(self._logs) - 1)] if filled else []

    def write(self, writer: Writer) -> int:
        step, count = writer.budget.input_batch_rows, len(self._table["ids"])
        pieces = (
            {n: c[at : at + step] for n, c in self._table.items()} for at in range(0, count, step)
        )
        kept = updates.load(writer, (rows for piece in pieces for rows in self._intact(piece)))[1]
        self._report["lost_ids"].sort()
        return kept

    def _intact(self, piece: Columns) -> Iterator[Rows]:
        """The rows that pass their checks, in order, in stretches of one dtype."""
        length, (stores, offsets, codes) = (
            self._summarizer.shape.points,
            split_location(piece["locations"]),
        )
        ends = offsets + length * ITEM_SIZES[codes]
        good = ends <= np.array([log.size for log in self._logs])[stores]
        for rows in np.split(np.arange(len(codes)), np.flatnonzero(np.diff(codes)) + 1):
            values, present = (
                np.zeros((len(rows), length), DTYPES[codes[rows[0]]]),
                np.flatnonzero(good[rows]),
            )
            for _, which, found in read_unchecked_series(
                piece["locations"][rows[present]], self._logs, length
            ):
                values[present[which]] = found
            intact = good[rows] & self._summarizer.intact(values, piece["checks"][rows])
            self._report["lost_ids"] += piece["ids"][rows[~intact]].tolist()
            rows = rows[intact]
            labels = (
                self._labels(piece["labels"][rows], piece["ids"][rows])
                if "labels" in piece
                else None
            )
            yield Rows(
                values[intact],
                piece["ids"][rows],
                piece["times"][rows],
                labels,
                TimeKind(self._clock),
            )

    def _labels(self, entries: Array, ids: Array) -> list[bytes | None]:
        try:
            return read_texts(entries, self._logs)
        except CorruptionError:
            if len(ids) == 1:
                self._report["lost_labels"].append(int(ids[0]))
                return [None]
        half = len(ids) // 2
        return self._labels(entries[:half], ids[:half]) + self._labels(entries[half:], ids[half:])


def _alive(table: Columns, dead: Tombstones) -> Columns:
    """The last version of each id, unless it was killed, in order of arrival."""
    ids, sequences = table["ids"], table["sequences"]
    rows = np.lexsort((sequences, ids))
    rows = rows[np.append(ids[rows[1:]] != ids[rows[:-1]], True)[: len(rows)]]
    rows = rows[dead.survivors(table["times"][rows], sequences[rows])]
    rows = rows[np.argsort(sequences[rows])]
    return {name: column[rows] for name, column in table.items()}
