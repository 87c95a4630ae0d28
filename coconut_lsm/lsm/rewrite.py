"""Writing runs as one: the work of a flush, a merge and `compact` alike."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.layout import Array, Columns, split_location
from ..storage.folder import Folder
from ..storage.log import Contents, Log, LogSeries, Store
from ..storage.merge import merge
from ..storage.record import NO_KILLS, Record, row_columns
from ..storage.run import LiveRun, Run, read_labels, read_series
from ..storage.run_writer import Samples, write_run
from ..storage.settings import Settings
from ..summary._summarizer import Summarizer
from ..trees.external_sort import Budget
from . import kills, policy


@dataclass(frozen=True)
class Rewrite:
    """The inputs as they stood at `sequence`."""

    sources: Sequence[LiveRun]
    logs: Sequence[Log]  # that they own
    other_logs: Sequence[Contents]
    samples: Samples | None
    sequence: int
    thorough: bool


class Rewriter:
    def __init__(
        self, folder: Folder, settings: Settings, summarizer: Summarizer, budget: Budget
    ) -> None:
        self._folder, self._settings = folder, settings
        self._summarizer, self._budget = summarizer, budget

    def write(self, job: Rewrite, pause: Callable[[], None]) -> Run:
        """The new run, with its files synced. `pause` is called between chunks."""
        kept, retired = self._sort_logs(job)
        stores: list[Store] = list(kept)
        with LogSeries(self._folder, self._settings, stores, job.sequence) as fresh:

            def chunks() -> Iterator[Columns]:
                old = [*kept, *retired]
                for chunk in merge(job.sources, old, self._budget.chunk):
                    if retired:
                        self._move_series(chunk, old, len(kept), fresh)
                    yield chunk
                    pause()
                for dead in _kills_of(retired, [*job.other_logs, *(log.contents for log in kept)]):
                    fresh.append(Record.of_kills(dead))
                fresh.finish()

            path, rows = self._folder.new_file("run"), sum(source.rows for source in job.sources)
            leaf_size = self._settings.leaf_size
            return write_run(path, chunks(), rows, self._summarizer, leaf_size, stores, job.samples)

    def _sort_logs(self, job: Rewrite) -> tuple[list[Log], list[Log]]:
        if job.samples:  # the run takes the samples, and the log has done its work
            return [], []
        live: Counter[Store] = Counter()
        for source in job.sources:
            stores = source.run.stores
            if len(stores) == 1:
                live[stores[0]] += source.rows
                continue
            for locations in source.scan("locations"):
                counts = np.bincount(split_location(locations)[0], minlength=len(stores))
                live.update(dict(zip(stores, counts.tolist(), strict=True)))
        uses = [
            policy.LogUse(log.size, log.contents.rows, live[log], log.contents.kills)
            for log in job.logs
        ]
        choices = list(zip(job.logs, policy.logs_to_rewrite(uses, job.thorough), strict=True))
        return [log for log, go in choices if not go], [log for log, go in choices if go]

    def _move_series(
        self, chunk: Columns, old: Sequence[Store], kept: int, fresh: LogSeries
    ) -> None:
        """Copy rows out of the logs after the first `kept`, and point the chunk at the copies."""
        moving = np.flatnonzero(split_location(chunk["locations"])[0] >= kept)
        for start in range(0, len(moving), self._budget.piece):
            piece = moving[start : start + self._budget.piece]
            places = {name: chunk[name][piece] for name in ("locations", "checks")}
            for which, values in read_series(places, old, self._summarizer):
                rows = piece[which]
                ids, times, checks, sequences = (
                    chunk[name][rows].tobytes() for name in ("ids", "times", "checks", "sequences")
                )
                labels = read_labels(chunk["labels"][rows], old) if "labels" in chunk else None
                record = Record(values, ids, times, checks, labels, sequences=sequences)
                placed = row_columns([record], fresh.append(record))
                for name in placed.keys() & {"locations", "labels"}:
                    chunk[name][rows] = placed[name]


def _kills_of(retired: Sequence[Log], surviving: Sequence[Contents]) -> Iterator[Array]:
    """The kills that must outlive the retired logs, in batches."""
    waiting, count = [NO_KILLS], 0
    records = (record for log in retired if log.contents.kills for record in log.records(None))
    for record in records:
        if len(record.kills):
            waiting.append(record.kills)
            count += len(record.kills)
        if count >= 1 << 16:
            if len(needed := kills.still_needed(np.concatenate(waiting), surviving)):
                yield needed
            waiting, count = [NO_KILLS], 0
    if len(needed := kills.still_needed(np.concatenate(waiting), surviving)):
        yield needed
