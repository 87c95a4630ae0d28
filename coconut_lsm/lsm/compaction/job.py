"""A job writes several runs as one. Flushes, merges and `compact` all use it."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...bulk.budget import Budget
from ...kernels.layout import TOMBSTONE_BYTES, Array, Columns, split_location
from ...storage import details
from ...storage.folder import Folder
from ...storage.log import Contents, Log, Store
from ...storage.log_writer import RollingLogWriter
from ...storage.merge import merge, move_rows
from ...storage.record import Record
from ...storage.run import LiveRun, Run
from ...storage.run_writer import write_run
from ..catalog import Catalog
from ..tombstones import Tombstones
from . import levels

_TOMBSTONE_BATCH_BYTES = TOMBSTONE_BYTES << 16


class Job:
    """One flush or merge. The version makes it under its lock, and it runs without the lock.

    Args:
        catalog: a copy of the catalog at the start of the job.
        sources: the runs to merge.
        logs: the logs that the sources point into.
        other_logs: what the other logs of the index hold.
        stored_runs: all the runs of the index, whose basis for details the new run may share.
        thorough: whether to rewrite every log that has any dead space, and to fit a new basis for
            details, as `compact` does.
    """

    def __init__(
        self,
        catalog: Catalog,
        sources: Sequence[LiveRun],
        logs: Sequence[Log],
        other_logs: Sequence[Contents],
        stored_runs: Sequence[LiveRun],
        thorough: bool,
    ) -> None:
        self.sources = sources
        self.logs = logs
        self.late_tombstones: list[bytes] = []  # The version adds those that come during the job.
        self._catalog = catalog
        self._other_logs = other_logs
        self._stored_runs = stored_runs
        self._thorough = thorough

    def write(self, folder: Folder, budget: Budget, after_step: Callable[[], None]) -> Run:
        """Write the new run, and sync its files. `after_step` may raise to abandon the job."""
        catalog = self._catalog
        kept, rewritten = self._split_kept_and_rewritten_logs()
        # The kept logs come first in both lists, so their rows need no new locations.
        old_logs = [*kept, *rewritten]
        stores: list[Store] = list(kept)  # `new_logs` appends each log that it starts.
        basis, copies_details = self._detail_basis()
        with RollingLogWriter(folder, catalog.settings, stores, catalog.next_sequence) as new_logs:

            def chunks() -> Iterator[Columns]:
                for chunk in merge(self.sources, old_logs, budget.merge_step_rows, copies_details):
                    if rewritten:
                        for rows in _rows_to_move(chunk, len(kept), budget.input_batch_rows):
                            move_rows(chunk, rows, old_logs, new_logs, catalog.summarizer)
                    yield chunk
                    after_step()
                surviving = [*self._other_logs, *(log.contents for log in kept)]
                for tombstones in _tombstones_in_batches(rewritten):
                    if needed := tombstones.still_needed(surviving):
                        new_logs.append(Record.of_tombstones(needed.data))
                new_logs.finish()

            path = folder.new_file("run")
            rows = sum(source.rows for source in self.sources)
            leaf_size = catalog.settings.leaf_size
            samples = catalog.samples(self.sources)
            return write_run(
                path,
                chunks(),
                rows,
                catalog.summarizer,
                leaf_size,
                stores,
                samples,
                detail_basis=basis,
            )

    def _detail_basis(self) -> tuple[Columns, bool]:
        """Return a basis for the new run's details, and whether the sources' details are on it."""
        stored_runs = self._stored_runs
        self._stored_runs = ()  # A long job must not keep the files of other runs in use.
        if self._thorough:
            return {}, False
        if shared := details.shared_basis([source for source in self.sources if source.rows]):
            return shared, True
        return details.newest_basis(stored_runs), False

    def _split_kept_and_rewritten_logs(self) -> tuple[list[Log], list[Log]]:
        """Choose the logs that the new run will point into, and those whose series it will copy."""
        if not self._catalog.rows_stay_in_logs:
            return [], []  # The run itself takes the samples, so it needs no log.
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
        kept = [log for log, rewrite in choices if not rewrite]
        return kept, [log for log, rewrite in choices if rewrite]


def _rows_to_move(chunk: Columns, kept_logs: int, step: int) -> Iterator[Array]:
    """Yield, `step` at a time, the rows that point into a log after the first `kept_logs`."""
    rows = np.flatnonzero(split_location(chunk["locations"])[0] >= kept_logs)
    for start in range(0, len(rows), step):
        yield rows[start : start + step]


def _tombstones_in_batches(logs: Sequence[Log]) -> Iterator[Tombstones]:
    batch = bytearray()
    for log in logs:
        if not log.contents.tombstones:
            continue
        for record in log.records(None):
            batch += record.tombstones
            if len(batch) >= _TOMBSTONE_BATCH_BYTES:
                yield Tombstones(bytes(batch))
                batch.clear()
    yield Tombstones(bytes(batch))
