"""A write that is larger than a memtable: it is sorted externally, and committed as a run."""

from collections.abc import Callable, Iterable

from ..bulk.external_sort import ExternalSort
from ..kernels.layout import Array
from ..storage.folder import clear_errors
from ..storage.log import LogSeries, Store
from ..storage.record import Record
from ..storage.run_writer import write_run
from .catalog import Catalog
from .writer import Loaded, Writer

Complete = Callable[[Record, Catalog], object]  # fills a record in, from the catalog as it will be


class BulkLoad:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self.first_id = self.size = 0  # the first automatic id; the rows or samples so far

    def holds(self, ids: Array) -> Array:
        """Which of `ids` this load has had already."""
        return self._sort.holds(ids)

    def commit(self, records: Iterable[Record], complete: Complete) -> None:
        def prepare() -> Loaded | None:
            self._writer.drain()
            with clear_errors(self._writer.folder.path):
                return self._build(records, complete)

        self._writer.commit(prepare)

    def _build(self, records: Iterable[Record], complete: Complete) -> Loaded | None:
        folder, version, budget = self._writer.folder, self._writer.version, self._writer.budget
        catalog, older, summarizer = version.catalog.copy(), version.runs, version.summarizer
        self.first_id, buffer = catalog.next_id, catalog.new_buffer([])
        stores: list[Store] = []
        sort = self._sort = ExternalSort(folder, summarizer, budget, stores, catalog.samples)
        with LogSeries(folder, version.settings, stores) as logs, sort:
            for record in records:
                complete(record, catalog)
                catalog.count(record, size := catalog.size_of(record))
                store = logs.append(record) if catalog.rows_stay_in_logs else 0
                sort.add_run(buffer.run_of(record, [*older, *sort.runs], store))
                self.size += size
            if not self.size:
                return None
            logs.finish()
            rows, path, cut = sort.sorted(), folder.new_file("run"), version.settings.leaf_size
            samples = catalog.samples([live.run for live in sort.runs])
            run = write_run(path, rows, sort.rows, summarizer, cut, stores, samples)
        return Loaded(run, catalog)
