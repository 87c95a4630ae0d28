"""The version: what an open index holds now. It owns the runs, the memtables and the catalog."""

import threading
from collections.abc import Callable, Iterator, Sequence

from ..kernels.layout import Array
from ..search.view import View
from ..storage.log import Contents, Log
from ..storage.manifest import Manifest, RunEntry
from ..storage.record import Record
from ..storage.run import LiveRun, Run
from .catalog import Catalog
from .memtable import Memtable
from .tombstones import Tombstones


class Version:
    """Only its own methods change it, under `lock`. Searches work on a View, with no lock."""

    def __init__(self, catalog: Catalog, runs: Sequence[LiveRun]) -> None:
        self.catalog, self.settings, self.summarizer = catalog, catalog.settings, catalog.summarizer
        self.lock = threading.RLock()
        self.changed = threading.Condition(self.lock)
        self.runs = list(runs)  # both from oldest to newest
        self.memtables: list[Memtable] = []
        self._journals: dict[int, list[bytes]] = {}
        self._view: View | None = None

    def view(self) -> View:
        if (view := self._view) is None:
            with self.lock:
                if (view := self._view) is None:
                    view = self._view = self.catalog.view(self.all_runs())
        return view

    def sorted_runs(self) -> list[LiveRun]:
        with self.lock:
            return [*self.runs, *(live for memtable in self.memtables for live in memtable.runs)]

    def all_runs(self, holding: Array | None = None) -> list[LiveRun]:
        """With `holding`, a buffer that has none of those ids is left out, and so not sorted."""
        with self.lock:
            runs = self.sorted_runs()
            for buffer in (memtable.buffer for memtable in self.memtables):
                if buffer.size and (holding is None or buffer.may_hold(holding)):
                    runs.append(buffer.run(self.sorted_runs))
            return runs

    def logs(self) -> Iterator[Log]:
        for live in self.runs:
            yield from live.run.logs
        yield from (memtable.log for memtable in self.memtables)

    def manifest(self) -> Callable[[], Manifest]:
        """Needs the lock. What it returns does not, and packs the dead rows of this moment."""
        runs, catalog = self.runs, self.catalog.entry()
        logs = [memtable.log.entry() for memtable in self.memtables]
        return lambda: Manifest(self.settings, [RunEntry.of(live) for live in runs], logs, catalog)

    def start_memtable(self, log: Log) -> None:
        with self.lock:
            self.memtables.append(Memtable(log, self.catalog))

    def freeze(self) -> None:
        with self.lock:
            self.memtables[-1].seal_buffer(self.sorted_runs)
            self.memtables[-1].frozen = True
            self.changed.notify_all()

    def apply(self, record: Record, run: Run | None = None) -> None:
        """Take in a record of the newest log, and its run if that is made. For the writer only."""
        memtable, size = self.memtables[-1], self.catalog.size_of(record)
        before = len(memtable.runs)
        if not run and 4 * size > memtable.buffer.capacity:
            run = memtable.buffer.run_of(record, self.all_runs())
        with self.lock:
            self._view = None
            if record.tombstones:
                self._bury(Tombstones(record.tombstones))
            memtable.add(record, size, run, self.sorted_runs)
            self.catalog.count(record, size)
        if len(memtable.runs) > before and (tidied := memtable.tidied(self.catalog)):
            with self.lock:
                memtable.runs, self._view = tidied, None

    def replay(self, log: Log) -> None:
        """Build a log's memtable from its first record."""
        log.contents = Contents()
        self.start_memtable(log)
        self.catch_up(0)

    def replay_again(self) -> None:
        """After Ctrl-C in mid-write, the log says whether the write happened."""
        self.catalog = self.catalog.copy()
        self.replay(self.memtables.pop().log)

    def catch_up(self, start: int) -> None:
        log = self.memtables[-1].log
        for record in log.follow(self.summarizer, start):
            log.contents.include(record)
            self.apply(record)

    def _bury(self, tombstones: Tombstones) -> None:
        for memtable in self.memtables:
            memtable.bury(tombstones, self.sorted_runs)
        self.runs = [tombstones.applied(live) for live in self.runs]
        for journal in self._journals.values():
            journal.append(tombstones.data)
        self.catalog.bury(tombstones)
        self.changed.notify_all()

    def open_journal(self) -> list[bytes]:
        """A list that gets every later tombstone, until `install`. Needs the lock."""
        journal: list[bytes] = []
        self._journals[id(journal)] = journal
        return journal

    def install(self, new: LiveRun, old: Memtable | list[Run], journal: list[bytes]) -> bool:
        """Put a run in place of a memtable or of neighbours. False if it is empty, and left out."""
        # Most tombstones that came meanwhile are applied without the lock, the last few with it.
        seen = len(journal)
        new = Tombstones(b"".join(journal[:seen])).applied(new)
        kept = bool(new.run.weight or new.run.stores)
        with self.lock:
            new = Tombstones(b"".join(self._journals.pop(id(journal))[seen:])).applied(new)
            if isinstance(old, Memtable):
                self.memtables.remove(old)
                old = []
            self._replace(old, [new] if kept else [])
        return kept

    def install_loaded(self, run: Run, catalog: Catalog) -> None:
        """Add a bulk-loaded run. Needs the lock, and is harmless to repeat."""
        self.catalog = catalog
        for log in run.logs:  # read back, as there may be more tombstones than memory holds
            for record in log.records(None) if log.contents.kills else ():
                self._bury(Tombstones(record.tombstones))
        listed = any(live.run is run for live in self.runs)
        self._replace([run] if listed else [], [LiveRun(run)])

    def _replace(self, old: Sequence[Run], new: Sequence[LiveRun]) -> None:
        start = [live.run for live in self.runs].index(old[0]) if old else len(self.runs)
        self.runs = [*self.runs[:start], *new, *self.runs[start + len(old) :]]
        self._view = None
        self.changed.notify_all()
