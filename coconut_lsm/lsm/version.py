"""The version: what an open index holds now. It owns the runs, the memtables and the catalog."""

import threading
from collections.abc import Callable, Iterator, Sequence

from ..errors import InputError
from ..kernels.layout import LOWEST, TOMBSTONE_BYTES, Array
from ..search.view import View
from ..storage.log import Contents, Log
from ..storage.manifest import Manifest, RunEntry
from ..storage.record import OneRow, Record
from ..storage.run import LiveRun, Run
from .buffer import Buffer
from .catalog import Catalog
from .compaction.levels import MOST_WASTE
from .history import State
from .marked_run import MarkedRun, bury
from .memtable import Memtable
from .tombstones import FEW_ROWS, Tombstones


class Reentered(InputError):
    """A signal handler used an index while its thread was changing it."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "this thread is in the middle of changing the index, so a signal handler cannot "
            "use it. Set a flag in the handler and act on it outside, or use another thread."
        )


class Version:
    """Only its own methods change it, under `lock`. Searches work on a View, with no lock.

    The lock is never held across a write or a sync. It is held while mapped pages are read: to
    find the rows that tombstones name, and to summarise a buffer's rows from the log.
    """

    def __init__(self, catalog: Catalog, runs: Sequence[LiveRun]) -> None:
        self.catalog, self.settings, self.summarizer = catalog, catalog.settings, catalog.summarizer
        self.lock = threading.RLock()
        self.changed = threading.Condition(self.lock)
        self.runs = [MarkedRun(live) for live in runs]  # both from oldest to newest
        self.memtables: list[Memtable] = []
        self.level_0_runs = sum(not live.level for live in runs)
        self._journals: dict[int, list[bytes]] = {}
        self._view: View | None = None

    def refuse_reentry(self) -> None:
        """For each public call. The lock would let a signal handler into half a change."""
        if self.lock._is_owned():  # type: ignore[attr-defined]
            raise Reentered

    def view(self) -> View:
        if (view := self._view) is None:
            with self.lock:
                if (view := self._view) is None:
                    runs = self._older() + self._buffered()
                    view = self._view = self.catalog.view(runs)
        return view

    def state(self) -> State:
        with self.lock:
            return State(self.view(), self.catalog.history())

    def begin_epoch(self) -> None:
        """For a new writer. It needs no manifest of its own: one comes before the first write."""
        with self.lock:
            self.catalog.epochs = self.catalog.history().with_new_epoch()

    def _marked(self) -> list[MarkedRun]:
        return self.runs + [marked for memtable in self.memtables for marked in memtable.runs]

    def _buffered(self) -> list[LiveRun]:
        return [m.buffer.live(self._older) for m in self.memtables if m.buffer.size]

    def _older(self) -> list[LiveRun]:
        with self.lock:
            return [marked.live() for marked in self._marked()]

    def _newest_first(self) -> Iterator[Buffer | MarkedRun]:
        for memtable in reversed(self.memtables):
            yield memtable.buffer
            yield from reversed(memtable.runs)
        yield from reversed(self.runs)

    def stored_runs(self) -> list[LiveRun]:
        with self.lock:
            return [marked.live() for marked in self.runs]

    def sorted_memtables(self) -> list[Run]:
        """The memtables' runs, and each buffer as the run that it would become."""
        with self.lock:
            buffers = [m.buffer.sorted(self._older) for m in self.memtables if m.buffer.size]
            return [live.run for live in self._older()[len(self.runs) :]] + buffers

    def logs(self) -> Iterator[Log]:
        for marked in self.runs:
            yield from marked.run.logs
        yield from (memtable.log for memtable in self.memtables)

    def manifest(self) -> Callable[[], Manifest]:
        """Needs the lock. What it returns does not, and packs the dead rows of this moment."""
        runs, catalog = self.stored_runs(), self.catalog.entry()
        logs = [memtable.log.entry() for memtable in self.memtables]
        return lambda: Manifest(self.settings, [RunEntry.of(live) for live in runs], logs, catalog)

    def tombstones_for(self, ids: Array, sequence: int) -> bytes:
        """For the live rows that have these ids, none of which is repeated."""
        if len(ids) > FEW_ROWS:
            new = ids.min() >= self.catalog.next_id
            return b"" if new else Tombstones.of_ids(self.view().runs, ids, sequence).data
        return b"".join([self.tombstone_for(id_, sequence) for id_ in ids.tolist()])

    def tombstone_for(self, id_: int, sequence: int) -> bytes:
        """Empty if no live row has the id."""
        if id_ < self.catalog.next_id:
            with self.lock:
                for holder in self._newest_first():
                    if (victim := holder.sequence_of(id_)) >= 0:
                        return Tombstones.packed(id_, victim, sequence)
        return b""

    def count_victims(self, tombstones: Tombstones) -> int:
        """Of one expiry, or of the deletion of one recording."""
        with self.lock:
            runs = [(marked.live(), marked.expired_before) for marked in self._marked()]
            runs += [(live, LOWEST) for live in self._buffered()]
        return sum(len(rows) for _, rows in tombstones.victims(runs))

    def start_memtable(self, log: Log) -> None:
        with self.lock:
            self.memtables.append(Memtable(log, self.catalog))

    def freeze(self) -> None:
        with self.lock:
            self.memtables[-1].seal_buffer(self._older)
            self.memtables[-1].frozen = True
            self._view = None
            self.changed.notify_all()

    def apply(self, record: Record, size: int, start: int, run: Run | None = None) -> None:
        """Take in the record at `start` in the newest log, and its run if that is made."""
        memtable = self.memtables[-1]
        before = memtable.runs
        if not run and 4 * size > memtable.buffer.capacity:
            run = memtable.run_of(record, lambda: self.view().runs)
        with self.lock:
            self._view = None
            if record.tombstones:
                self._bury(Tombstones(record.tombstones))
            if run:
                memtable.add_run(run, self._older)
            elif size:
                memtable.add(record, size, start, self._older)
            memtable.size += size + len(record.tombstones) // TOMBSTONE_BYTES
            self.catalog.count(record, size)
        if memtable.runs is not before:
            self._tidy(memtable)

    def apply_row(self, row: OneRow, start: int) -> None:
        """As `apply`."""
        memtable = self.memtables[-1]
        with self.lock:
            self._view = None
            if row.tombstones:
                self._bury(Tombstones(row.tombstones))
                memtable.size += 1
            if full := memtable.buffer.size >= memtable.buffer.capacity:
                memtable.seal_buffer(self._older)
            memtable.buffer.add_row(row, start)
            memtable.size += 1
            self.catalog.count_row(row)
        if full:
            self._tidy(memtable)

    def _tidy(self, memtable: Memtable) -> None:
        """Only the thread that applies records marks rows, so the merge needs no lock."""
        with self.lock:
            small = memtable.small_runs()
        if small:
            merged = memtable.merged(small, self.catalog)
            with self.lock:
                self._view = None
                memtable.replace_last(len(small), merged)

    def replay(self, log: Log) -> None:
        """Build a log's memtable from its first record."""
        log.contents = Contents()
        self.start_memtable(log)
        self.catch_up(0)

    def replay_again(self) -> None:
        """After Ctrl-C in mid-write, the log says whether the write happened. Needs the lock."""
        self.catalog, self._view, log = self.catalog.copy(), None, self.memtables.pop().log
        self.replay(log)

    def catch_up(self, start: int) -> None:
        """Apply the newest log's records from `start`, all at once."""
        memtable = self.memtables[-1]
        log, logged = memtable.log, memtable.log.follow(self.summarizer, start)
        if not len(logged.rows) and not logged.tombstones:
            return
        log.contents.include_all(logged.rows["sequences"], logged.tombstones)
        catalog, tombstones = self.catalog.copy(), Tombstones(logged.tombstones)
        alive, size = catalog.replay(logged, log.data)
        run = memtable.buffer.run_of_logged(alive, self._older) if len(alive) else None
        size += memtable.size + len(tombstones)

        def change() -> None:
            self.catalog, self._view, memtable.size = catalog, None, size
            if tombstones:
                self._bury(tombstones)
            if run and not any(marked.run is run for marked in memtable.runs):
                memtable.add_run(run, self._older)
            if run and len(tombstones.samples()):  # they may be newer than some of its samples
                bury(tombstones, memtable.runs[-1:])

        with self.lock:
            try:
                change()
            except BaseException:  # Ctrl-C must not leave half a write in view
                change()
                raise
        self._tidy(memtable)

    def _bury(self, tombstones: Tombstones) -> None:
        if (few := tombstones.few_rows()) is not None:
            for id_, victim, _ in few:
                for holder in self._newest_first():
                    if holder.bury_row(id_, victim):
                        if isinstance(holder, MarkedRun) and self._is_wasteful(holder):
                            self.changed.notify_all()
                        break
        else:
            for memtable in self.memtables:
                memtable.make_way_for(tombstones, self._older)
            bury(tombstones, self._marked())
            self.catalog.bury(tombstones)
            if any(map(self._is_wasteful, self.runs)):
                self.changed.notify_all()
        for journal in self._journals.values():
            journal.append(tombstones.data)

    def _is_wasteful(self, marked: MarkedRun) -> bool:
        return bool(marked.run.path) and marked.waste >= MOST_WASTE

    def open_journal(self) -> list[bytes]:
        """A list that gets every later tombstone, until `install`. Needs the lock."""
        journal: list[bytes] = []
        self._journals[id(journal)] = journal
        return journal

    def install(self, live: LiveRun, old: Memtable | list[Run], journal: list[bytes]) -> bool:
        """Put a run in place of a memtable or of neighbours. False if it is empty, and left out."""
        # Most tombstones that came meanwhile are applied without the lock, the last few with it.
        new, seen = [MarkedRun(live)], len(journal)
        bury(Tombstones(b"".join(journal[:seen])), new)
        kept = bool(live.run.weight or live.run.stores)
        with self.lock:
            bury(Tombstones(b"".join(self._journals.pop(id(journal))[seen:])), new)
            if isinstance(old, Memtable):
                self.memtables.remove(old)
                old = []
            self._replace(old, new if kept else [])
        return kept

    def move_down(self, place: int, level: int) -> None:
        """Needs the lock."""
        self._replace([self.runs[place].run], [self.runs[place].moved_to(level)])

    def install_loaded(self, runs: Sequence[Run], catalog: Catalog) -> None:
        """Add the runs of a bulk load. Needs the lock, and is harmless to repeat."""
        self.catalog = catalog
        for log in (log for run in runs for log in run.logs if log.contents.tombstones):
            for record in log.records(None):  # there may be more tombstones than memory holds
                self._bury(Tombstones(record.tombstones))
        listed = any(marked.run is runs[0] for marked in self.runs)
        self._replace(runs if listed else [], [MarkedRun(LiveRun(run)) for run in runs])

    def _replace(self, old: Sequence[Run], new: Sequence[MarkedRun]) -> None:
        start = [marked.run for marked in self.runs].index(old[0]) if old else len(self.runs)
        self.runs = [*self.runs[:start], *new, *self.runs[start + len(old) :]]
        self.level_0_runs, self._view = sum(not marked.level for marked in self.runs), None
        self.changed.notify_all()
