"""A write that is larger than a memtable: it is sorted externally, and committed as runs."""

import contextlib
import itertools
from collections.abc import Callable, Iterator

from ..bulk.external_sort import ExternalSort
from ..kernels.layout import Array
from ..storage import manifest
from ..storage.folder import clear_errors
from ..storage.log import LogSeries, Store
from ..storage.record import Record
from ..storage.run import LiveRun, Run
from ..storage.run_writer import write_run
from .buffer import Older
from .catalog import Catalog
from .compaction import levels
from .writer import Loaded, Writer

# Makes each record from the catalog and the runs as they will be, once those before it are in.
Records = Callable[[Catalog, Older], Iterator[Record]]


class BulkLoad:
    """Each run takes a span of the input, up to the size that no merge may pass."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._written: list[LiveRun] = []
        self._sorting: Callable[[], list[LiveRun]] = list
        self.first_id = self.size = 0  # the first automatic id; the rows or samples so far

    def holds(self, ids: Array) -> Array:
        """Which of `ids` this load has had already."""
        found = (live.find(ids)[0] for live in [*self._written, *self._sorting()])
        return next((which for which in found if len(which)), ids[:0])

    def commit(self, records: Records) -> None:
        self._writer.commit(lambda: self._prepare(records))

    def _older(self) -> list[LiveRun]:
        return [*self._writer.version.stored_runs(), *self._written, *self._sorting()]

    def _prepare(self, make: Records) -> Loaded | None:
        folder = self._writer.folder
        self._writer.drain()
        catalog = self._writer.version.catalog.copy()
        self.first_id, records = catalog.next_id, make(catalog, self._older)
        with clear_errors(folder.path), contextlib.ExitStack() as undo:
            undo.callback(lambda: folder.discard(manifest.paths(self._written)))
            for first in records:
                self._written.append(
                    LiveRun(self._write(itertools.chain([first], records), catalog))
                )
                self._sorting = list
            undo.pop_all()
        return Loaded([live.run for live in self._written], catalog) if self._written else None

    def _write(self, records: Iterator[Record], catalog: Catalog) -> Run:
        """A run of as many of the records as one may hold."""
        folder, summarizer = self._writer.folder, catalog.summarizer
        stores: list[Store] = []
        sort = ExternalSort(folder, summarizer, self._writer.budget, stores, catalog.samples)
        self._sorting, room = lambda: sort.runs, levels.MOST_RUN_BYTES

        with LogSeries(folder, catalog.settings, stores) as logs, sort:
            for record in records:
                catalog.count(record, size := catalog.size_of(record))
                store = logs.append(record) if catalog.rows_stay_in_logs else 0
                sort.add_run(catalog.buffer.run_of(summarizer, record, self._older, (), store))
                self.size += size
                taken = (
                    size * summarizer.row_bytes + record.values.nbytes * catalog.rows_stay_in_logs
                )
                if (room := room - taken) < taken:
                    break
            logs.finish()
            rows, path = sort.sorted(), folder.new_file("run")
            samples = catalog.samples(sort.runs)
            return write_run(
                path, rows, sort.rows, summarizer, summarizer.leaf_size, stores, samples
            )
