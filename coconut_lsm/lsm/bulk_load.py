"""A load, or a very large add. It bypasses the memtable, and is sorted externally into runs."""

import contextlib
import itertools
from collections.abc import Callable, Iterator

from ..bulk.external_sort import ExternalSort
from ..kernels.layout import Array
from ..storage import manifest
from ..storage.folder import clear_errors
from ..storage.log import Store
from ..storage.log_writer import RollingLogWriter
from ..storage.record import Record
from ..storage.run import LiveRun, Run
from ..storage.run_writer import write_run
from .buffer import OlderRuns
from .catalog import Catalog
from .compaction import levels
from .writer import Loaded, Writer

# A function that yields the records of a load. Each time it resumes, the catalog and the older runs
# that it was given include every record that it has yielded.
MakeRecords = Callable[[Catalog, OlderRuns], Iterator[Record]]


class BulkLoad:
    """Sorts records straight into runs, and commits them all with one manifest.

    Each run takes a consecutive part of the input, up to the largest size that a run may have.
    """

    def __init__(self, writer: Writer) -> None:
        self.first_id = 0  # the first automatic id of the load
        self.size = 0  # the rows or samples so far
        self._writer = writer
        self._written: list[LiveRun] = []
        self._sort: ExternalSort | None = None  # holds the rows of the run that is being made

    def commit(self, make_records: MakeRecords) -> None:
        self._writer.commit(lambda: self._write_runs(make_records))

    def find_repeated(self, ids: Array) -> Array:
        """Return positions in `ids` of ids that this load already has. It may not list them all."""
        for live in self._loaded_runs():
            places, _ = live.find(ids)
            if len(places):
                return places
        return ids[:0]

    def _loaded_runs(self) -> list[LiveRun]:
        return [*self._written, *(self._sort.runs if self._sort else [])]

    def _older_runs(self) -> list[LiveRun]:
        return [*self._writer.version.stored_runs(), *self._loaded_runs()]

    def _write_runs(self, make_records: MakeRecords) -> Loaded | None:
        folder = self._writer.folder
        self._writer.flush_before_load()
        catalog = self._writer.version.catalog.copy()
        self.first_id = catalog.next_id
        records = make_records(catalog, self._older_runs)
        with clear_errors(folder.path), contextlib.ExitStack() as undo:
            undo.callback(lambda: folder.discard(manifest.paths(self._written)))
            for first in records:  # `_write_run` takes further records from the same iterator.
                run = self._write_run(itertools.chain([first], records), catalog)
                self._written.append(LiveRun(run))
                self._sort = None
            undo.pop_all()
        return Loaded([live.run for live in self._written], catalog) if self._written else None

    def _write_run(self, records: Iterator[Record], catalog: Catalog) -> Run:
        """Take as many records as one run may hold, and write that run."""
        folder = self._writer.folder
        summarizer = catalog.summarizer
        stores: list[Store] = []
        sort = ExternalSort(folder, summarizer, self._writer.budget, stores, catalog.samples)
        self._sort = sort
        run_of = catalog.buffer_type.run_of
        room = levels.MOST_RUN_BYTES
        with RollingLogWriter(folder, catalog.settings, stores) as logs, sort:
            for record in records:
                size = catalog.size_of(record)
                catalog.advance_past(record, size)
                record_bytes = size * summarizer.row_bytes
                store = 0
                if catalog.rows_stay_in_logs:
                    store = logs.append(record)
                    record_bytes += record.values.nbytes
                # A run with no stores can only be merged, which is all that the sort does with it.
                sort.add_run(run_of(summarizer, record, self._older_runs, stores=(), store=store))
                self.size += size
                room -= record_bytes
                if room < record_bytes:  # Another record of this size would not fit.
                    break
            logs.finish()
            rows = sort.sorted()
            path = folder.new_file("run")
            samples = catalog.samples(sort.runs)
            leaf_size = summarizer.leaf_size
            return write_run(path, rows, sort.rows, summarizer, leaf_size, stores, samples)
