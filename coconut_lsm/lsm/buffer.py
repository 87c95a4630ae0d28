"""A memtable's buffer. Small writes wait in the log, untouched, until a search needs them."""

import abc
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from sortedcontainers import SortedList

from ..columns import INTEGER_COLUMNS
from ..kernels.layout import BLOCK, HIGHEST, LOGGED_ROW_DTYPE, LOWEST, Array, Columns, set_bits
from ..storage.fitted import with_borrowed_stage
from ..storage.locations import read_series
from ..storage.log import Log, Store
from ..storage.record import OneRow, Record, logged_columns, logged_text_columns, row_columns
from ..storage.run import Description, LiveRun, Run, join_groups
from ..storage.run_writer import pack_run, sorted_rows
from ..storage.texts import empty_entries
from ..summary._summarizer import Summarizer

BUFFER_ROWS = 1024
BUFFER_POINTS = 1 << 19
_FIRST_KEY = np.zeros(1, np.uint64)

# A function that lists the runs that came before some new rows. It is called only if the list is
# needed: new windows may begin in those runs' samples, and new rows may borrow their fitted stage.
OlderRuns = Callable[[], Sequence[LiveRun]]


class Buffer(abc.ABC):
    """The latest small records of a log. `size` counts their rows or samples."""

    def __init__(self, summarizer: Summarizer, log: Log) -> None:
        self.size = 0
        self.capacity = BUFFER_ROWS
        self._summarizer = summarizer
        self._log = log
        # The span of the log that holds the buffered records. Both are 0 until there is one.
        self._start = self._end = 0
        self._live: LiveRun | None = None  # cached by `live` until the next change

    @staticmethod
    @abc.abstractmethod
    def run_of(
        summarizer: Summarizer,
        record: Record,
        older: OlderRuns,
        stores: Sequence[Store],
        store: int = 0,
    ) -> Run:
        """Sort one record into a run. The record lies in the log `stores[store]`."""

    @abc.abstractmethod
    def run_of_logged(self, rows: Array, older: OlderRuns) -> Run:
        """Sort rows that `Log.read` has found in this log into a run."""

    def add(self, record: Record, size: int, start: int) -> None:
        """Buffer the record that begins at `start` in the log."""
        self._start = self._start or start
        self._end = record.values_at + record.values.nbytes
        self.size += size
        self._live = None

    def add_row(self, row: OneRow, start: int) -> None:
        """Buffer one series. Chunks of recordings always go through `add`."""
        raise NotImplementedError

    def live(self, older: OlderRuns) -> LiveRun:
        """Give the rows as a run that can be searched."""
        if self._live is None:
            self._live = LiveRun(self.run_of_logged(self._read(self._start), older))
        return self._live

    def sorted(self, older: OlderRuns) -> Run:
        """Give the live rows as a run in key order."""
        return self.live(older).run

    def sequence_of(self, id_: int) -> int:
        """Give the sequence number of the live row with this id, or -1 if there is none."""
        return -1

    def delete_row(self, id_: int, sequence: int) -> bool:
        """Mark the row with this id and sequence number as dead. Return whether it was alive."""
        return False

    def _read(self, start: int) -> Array:
        return self._log.read(self._summarizer, start, self._end, self._end).rows


class SeriesBuffer(Buffer):
    """The buffer of an index of series. Its rows are summarised only once they are needed.

    The rows stay in order of arrival, and never change. A search therefore takes the columns as
    they are, as one leaf, and later writes do not disturb it. A separate sorted list keeps the
    invSAX order of the summarised rows, for when the buffer becomes a run.
    """

    def __init__(self, summarizer: Summarizer, log: Log) -> None:
        super().__init__(summarizer, log)
        self.capacity = max(1, min(BUFFER_ROWS, BUFFER_POINTS // summarizer.shape.points))
        self._rows: dict[int, int] = {}  # the live row of each id
        self._sequences: list[int] = []
        self._dead: list[int] = []
        self._columns: Columns = {}  # with room for `capacity` rows
        self._order = SortedList()  # has `key << 32 | row` for each summarised row
        self._summarized_to = 0  # the offset in the log of the first row that has no summary

    @staticmethod
    def run_of(
        summarizer: Summarizer,
        record: Record,
        older: OlderRuns,
        stores: Sequence[Store],
        store: int = 0,
    ) -> Run:
        columns = row_columns([record], store) | summarizer.of_series(record.values)
        run = pack_run(sorted_rows(columns, summarizer), summarizer, summarizer.leaf_size, stores)
        return with_borrowed_stage(run, older) if stores else run

    def run_of_logged(self, rows: Array, older: OlderRuns) -> Run:
        data = self._log.data
        columns = logged_columns(rows, data)
        columns |= self._summarizer.of_stored(data, columns["locations"])
        return with_borrowed_stage(self._packed(sorted_rows(columns, self._summarizer)), older)

    def add(self, record: Record, size: int, start: int) -> None:
        self._rows.update(zip(record.id_array().tolist(), itertools.count(self.size)))
        self._sequences += record.sequence_array().tolist()
        super().add(record, size, start)

    def add_row(self, row: OneRow, start: int) -> None:
        self._rows[row.id] = self.size
        self._sequences.append(row.sequence)
        self._start = self._start or start
        self._end = self._log.size
        self._live = None
        self.size += 1

    def sequence_of(self, id_: int) -> int:
        return -1 if (row := self._rows.get(id_)) is None else self._sequences[row]

    def delete_row(self, id_: int, sequence: int) -> bool:
        if self.sequence_of(id_) != sequence:
            return False
        self._dead.append(self._rows.pop(id_))
        self._live = None
        return True

    def live(self, older: OlderRuns) -> LiveRun:
        if self._live is None:
            self._summarize_new_rows()
            size = self.size
            blocks = -(-size // BLOCK)
            columns = {name: column[:size] for name, column in self._columns.items()}
            columns["codes"] = self._extras["blocks"][:blocks]
            columns["envelopes"] = self._envelopes
            columns["fences"] = _FIRST_KEY
            columns["leaf_starts"] = np.array([0, size])
            ids, times, sequences = self._extras["ranges"].tolist()
            ranges = {"ids": ids, "times": times, "sequences": sequences}
            run = Run(self._summarizer, Description(size, 0, ranges), columns, [self._log])
            dead = np.zeros(blocks * BLOCK // 8, np.uint8) if self._dead else None
            if dead is not None:
                set_bits(dead, np.array(self._dead))
            self._live = LiveRun(run, dead, len(self._dead))
        return self._live

    def sorted(self, older: OlderRuns) -> Run:
        if not self._order and not self._dead:  # No row has a summary, so sort them all at once.
            return self.run_of_logged(self._read(self._start), older)
        self._summarize_new_rows()
        rows = np.array([entry & 0xFFFFFFFF for entry in self._order])
        rows = rows[~np.isin(rows, self._dead)] if self._dead else rows
        return self._packed({name: c.take(rows, axis=0) for name, c in self._columns.items()})

    def _summarize_new_rows(self) -> None:
        first = len(self._order)
        if first == self.size:
            return
        rows = self._read(self._summarized_to or self._start)
        data = self._log.data
        columns = self._columns or self._allocate()
        keys, has_texts = self._summarizer.kernels.fill(data, rows, columns, self._extras, first)
        if has_texts:
            for name, entries in logged_text_columns(rows, data).items():
                if name not in columns:
                    columns[name] = empty_entries(self.capacity)
                columns[name][first : self.size] = entries
        try:
            self._order.update([key << 32 | row for row, key in enumerate(keys, first)])
            self._summarized_to = self._end
        except BaseException:  # After Ctrl-C, the next call starts from the first row.
            self._order, self._summarized_to = SortedList(), 0
            raise

    def _allocate(self) -> Columns:
        columns = self._summarizer.empty_columns(self.capacity)
        for name in (*(c.name for c in INTEGER_COLUMNS), "sequences", "locations", "checks"):
            columns[name] = np.empty(self.capacity, LOGGED_ROW_DTYPE[name])
        segments = columns["codes"].shape[1]
        # The kernel also keeps the codes in blocks, and the ranges of ids, times and sequences.
        self._extras = {
            "blocks": np.zeros((-(-self.capacity // BLOCK), segments, BLOCK), np.uint8),
            "ranges": np.array([[HIGHEST, LOWEST]] * 3),
        }
        self._envelopes = np.zeros((1, 2, segments, BLOCK), np.uint8)
        self._envelopes[:, 1] = 255  # This envelope admits every row, so it needs no updates.
        self._columns = columns
        return columns

    def _packed(self, columns: Columns) -> Run:
        summarizer = self._summarizer
        stores = [self._log]
        if summarizer.materialized and len(columns["ids"]):
            columns["series"] = join_groups(list(read_series(columns, stores, summarizer)))
        return pack_run(columns, summarizer, summarizer.leaf_size, stores)
