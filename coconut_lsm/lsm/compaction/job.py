"""Writing runs as one: the work of a flush, a merge and `compact` alike."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...bulk.budget import Budget
from ...kernels.layout import TOMBSTONE_BYTES, Columns, split_location
from ...storage.folder import Folder
from ...storage.log import Log, LogSeries, Store
from ...storage.merge import merge
from ...storage.record import Record, row_columns
from ...storage.run import LiveRun, Run, read_labels, read_series
from ...storage.run_writer import write_run
from ..tombstones import Tombstones
from ..version import Version
from . import levels


class Job:
    """Made under the version's lock, from the inputs as they stand. It is run without."""

    def __init__(
        self, version: Version, sources: Sequence[LiveRun], logs: Sequence[Log], thorough: bool
    ) -> None:
        self.sources, self.logs, self._thorough = sources, logs, thorough
        self._other_logs = [log.contents for log in version.logs() if log not in logs]
        self._catalog, self.journal = version.catalog.copy(), version.open_journal()

    def write(self, folder: Folder, budget: Budget, between: Callable[[], None]) -> Run:
        """The new run, with its files synced. `between` is called after each step."""
        catalog = self._catalog
        kept, retired = self._sort_logs()
        stores: list[Store] = list(kept)
        with LogSeries(folder, catalog.settings, stores, catalog.next_sequence) as fresh:

            def chunks() -> Iterator[Columns]:
                old = [*kept, *retired]
                for chunk in merge(self.sources, old, budget.merge_step_rows):
                    if retired:
                        self._move_series(chunk, old, len(kept), fresh, budget.input_batch_rows)
                    yield chunk
                    between()
                surviving = [*self._other_logs, *(log.contents for log in kept)]
                for tombstones in _tombstones_of(retired):
                    if needed := tombstones.still_needed(surviving):
                        fresh.append(Record.of_tombstones(needed.data))
                fresh.finish()

            path, rows = folder.new_file("run"), sum(source.rows for source in self.sources)
            cut, samples = (
                catalog.settings.leaf_size,
                catalog.samples(self.sources),
            )
            return write_run(path, chunks(), rows, catalog.summarizer, cut, stores, samples)

    def _sort_logs(self) -> tuple[list[Log], list[Log]]:
        if (
            not self._catalog.rows_stay_in_logs
        ):  # the run takes the samples, and the log has done its work
            return [], []
        live: Counter[Store] = Counter()
        for source in self.sources:
            stores = source.run.stores
            if len(stores) == 1:
                live[stores[0]] += source.rows
                continue
            for locations in source.scan("locations"):
                counts = np.bincount(split_location(locations)[0], minlength=len(stores))
                live.update(dict(zip(stores, counts.tolist(), strict=True)))
        uses = [
            levels.LogUse(log.size, log.contents.rows, live[log], log.contents.tombstones)
            for log in self.logs
        ]
        choices = list(zip(self.logs, levels.logs_to_rewrite(uses, self._thorough), strict=True))
        return [log for log, go in choices if not go], [log for log, go in choices if go]

    def _move_series(
        self, chunk: Columns, old: Sequence[Store], kept: int, fresh: LogSeries, step: int
    ) -> None:
        """Copy rows out of the logs after the first `kept`, and point the chunk at the copies."""
        moving = np.flatnonzero(split_location(chunk["locations"])[0] >= kept)
        for start in range(0, len(moving), step):
            piece = moving[start : start + step]
            places = {name: chunk[name][piece] for name in ("locations", "checks")}
            for which, values in read_series(places, old, self._catalog.summarizer):
                rows = piece[which]
                ids, times, checks, sequences = (
                    chunk[name][rows].tobytes() for name in ("ids", "times", "checks", "sequences")
                )
                labels = read_labels(chunk["labels"][rows], old) if "labels" in chunk else None
                record = Record(values, ids, times, checks, labels, sequences=sequences)
                placed = row_columns([record], fresh.append(record))
                for name in placed.keys() & {"locations", "labels"}:
                    chunk[name][rows] = placed[name]


def _tombstones_of(logs: Sequence[Log]) -> Iterator[Tombstones]:
    """In batches of bounded size."""
    waiting = bytearray()
    for record in (
        record for log in logs if log.contents.tombstones for record in log.records(None)
    ):
        waiting += record.tombstones
        if len(waiting) >= TOMBSTONE_BYTES << 16:
            yield Tombstones(bytes(waiting))
            waiting.clear()
    yield Tombstones(bytes(waiting))
