"""The version: what an open index holds now. It owns all the state that threads share."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from ..kernels.layout import LOWEST, TOMBSTONE_BYTES, Array
from ..search.view import View
from ..storage.log import Contents, Log, LogEntry
from ..storage.log_writer import LogWriter
from ..storage.manifest import CatalogEntry, Manifest, RunEntry
from ..storage.record import OneRow, Record
from ..storage.run import LiveRun, Run
from ..storage.settings import Settings
from .buffer import Buffer
from .catalog import Catalog
from .compaction.job import Job
from .compaction.levels import MOST_WASTE, Levels, RunSize
from .history import State
from .locking import ReentryError, TrackedLock, Waiters
from .memtable import Memtable
from .run_state import RunState, apply_tombstones
from .tombstones import FEW_ROWS, Tombstones

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _locked(method: _Method) -> _Method:
    """Make a method of `Version` hold the version's lock."""

    @functools.wraps(method)
    def locked_method(version: "Version", *arguments: Any) -> Any:
        return version._lock.run(method, version, *arguments)

    return cast(_Method, locked_method)


@dataclass(frozen=True)
class VersionFiles:
    """The files of a version at one moment, and what a manifest says about them."""

    settings: Settings
    catalog: CatalogEntry
    runs: list[LiveRun]
    logs: list[Log]  # those that the runs point into, then those of the memtables
    memtable_logs: list[LogEntry]
    active_log: LogWriter | None
    has_unsaved_load: bool

    def manifest(self) -> Manifest:
        """Make the manifest. It compresses the runs' dead rows, which needs no lock."""
        runs = [RunEntry.of(live) for live in self.runs]
        return Manifest(self.settings, runs, self.memtable_logs, self.catalog)


class Version:
    """The runs, memtables and catalog of an open index, and the lock that guards them.

    Only the methods of this class take the lock or change that state. A search works on a `View`,
    which never changes, and so needs no lock.

    The lock is never held across a write or a sync. It is held while mapped pages are read: to
    find the rows that tombstones name, and to summarise a buffer's rows from the log.
    """

    def __init__(self, catalog: Catalog, runs: Sequence[LiveRun]) -> None:
        self.settings = catalog.settings
        self.summarizer = catalog.summarizer
        self.catalog = catalog
        self.memtables: list[Memtable] = []  # from oldest to newest
        self.active_log: LogWriter | None = None  # appends to the log of the newest memtable
        self.level_0_runs = sum(not live.level for live in runs)
        # Notified when a memtable is frozen, when the runs change, and when a run gets wasteful.
        self.waiters = Waiters()
        self._lock = TrackedLock()
        self._runs = [RunState(live) for live in runs]  # from oldest to newest
        self._jobs: list[Job] = []  # the flush and the merge that are running
        self._flushed_memtables = 0
        self._state_before_load: State | None = None  # set until a manifest names a bulk load
        self._view: View | None = None

    # Reading

    def require_not_reentered(self) -> None:
        """Reject a call from a signal handler that interrupted a change to this version."""
        if self._lock.threads and self._lock.used_by_this_thread():
            raise ReentryError

    def view(self) -> View:
        return self._view or self._lock.run(self._make_view)

    def _make_view(self) -> View:
        if self._view is None:
            self._view = self.catalog.view(self._sorted_runs() + self._buffered_runs())
        return self._view

    @_locked
    def state(self) -> State:
        return State(self._make_view(), self.catalog.history())

    @_locked
    def state_to_sync(self) -> tuple[State, LogWriter | None]:
        """Give a state and the active log. Syncing that log makes the state durable.

        The state leaves out a bulk load that no manifest names yet.
        """
        return self._state_before_load or self.state(), self.active_log

    @_locked
    def stored_runs(self) -> list[LiveRun]:
        """List the runs that are on disk, from oldest to newest."""
        return [state.live() for state in self._runs]

    @_locked
    def memtable_runs(self) -> list[Run]:
        """List the memtables' runs, and each buffer as the sorted run that it would become."""
        runs = [state.run for memtable in self.memtables for state in memtable.runs]
        buffers = [memtable.buffer for memtable in self.memtables if memtable.buffer.size]
        return runs + [buffer.sorted(self._sorted_runs) for buffer in buffers]

    @_locked
    def files(self) -> VersionFiles:
        return VersionFiles(
            settings=self.settings,
            catalog=self.catalog.entry(),
            runs=self.stored_runs(),
            logs=self._logs(),
            memtable_logs=[memtable.log.entry() for memtable in self.memtables],
            active_log=self.active_log,
            has_unsaved_load=self._state_before_load is not None,
        )

    @_locked
    def view_and_files(self) -> tuple[View, VersionFiles]:
        return self._make_view(), self.files()

    def _logs(self) -> list[Log]:
        of_runs = [log for state in self._runs for log in state.run.logs]
        return of_runs + [memtable.log for memtable in self.memtables]

    def _run_states(self) -> list[RunState]:
        return self._runs + [state for memtable in self.memtables for state in memtable.runs]

    def _sorted_runs(self) -> list[LiveRun]:
        """List the runs whose rows are in key order: all but the buffers. Needs the lock."""
        return [state.live() for state in self._run_states()]

    def _buffered_runs(self) -> list[LiveRun]:
        return [m.buffer.live(self._sorted_runs) for m in self.memtables if m.buffer.size]

    def _newest_first(self) -> Iterator[Buffer | RunState]:
        # Callers stop at the first match, and abandoning a generator costs more than this list.
        holders: list[Buffer | RunState] = [*self._runs]
        for memtable in self.memtables:
            holders += memtable.runs
            holders.append(memtable.buffer)
        return reversed(holders)

    # Preparing a write

    def tombstones_for(self, ids: Array, sequence: int) -> bytes:
        """Make the tombstones that delete the live rows with these ids, which must be distinct."""
        if len(ids) == 1:
            return self.tombstone_for(ids.item(), sequence)
        if len(ids) <= FEW_ROWS:
            return b"".join([self.tombstone_for(id_, sequence) for id_ in ids.tolist()])
        if ids.min() >= self.catalog.next_id:
            return b""
        return Tombstones.of_ids(self.view().runs, ids, sequence).data

    def tombstone_for(self, id_: int, sequence: int) -> bytes:
        """Make the tombstone that deletes the live row with this id. It is empty if none has."""
        if id_ >= self.catalog.next_id:
            return b""
        victim = self._lock.run(self._sequence_of, id_)
        return Tombstones.packed(id_, victim, sequence) if victim >= 0 else b""

    def _sequence_of(self, id_: int) -> int:
        for holder in self._newest_first():
            if (sequence := holder.sequence_of(id_)) >= 0:
                return sequence
        return -1

    def count_victims(self, tombstones: Tombstones) -> int:
        """Count the rows that one expiry, or the deletion of one recording, would remove."""
        return sum(len(rows) for _, rows in tombstones.victims(self._runs_with_expiry()))

    @_locked
    def _runs_with_expiry(self) -> list[tuple[LiveRun, int]]:
        runs = [(state.live(), state.expired_before) for state in self._run_states()]
        return runs + [(live, LOWEST) for live in self._buffered_runs()]

    # Writing. One thread at a time calls these: the writer, or a reader that replays a log.

    @_locked
    def change_whole(
        self,
        change: Callable[[], None],
        on_error: Callable[[BaseException, Callable[[], None]], None],
    ) -> None:
        """Run `change`. If it raises, call `on_error(error, change)` before releasing the lock.

        `on_error` may run `change` again to complete it, so `change` must be harmless to repeat.
        """
        try:
            change()
        except BaseException as error:
            on_error(error, change)
            raise

    @_locked
    def begin_epoch(self) -> None:
        """Start a new writer's epoch. The manifest that precedes its first write stores it."""
        self.catalog.epochs = self.catalog.history().with_new_epoch()

    @_locked
    def start_memtable(self, log: LogWriter) -> None:
        """Start the memtable of a new log. This is harmless to repeat."""
        self.active_log = log
        if not self.memtables or self.memtables[-1].log is not log.log:
            self.memtables.append(Memtable(log.log, self.catalog))

    @_locked
    def freeze(self) -> None:
        """Hand the newest memtable to the flush thread. This is harmless to repeat."""
        self.memtables[-1].seal_buffer(self._sorted_runs)
        self.memtables[-1].frozen = True
        self.active_log = None
        self._view = None
        self.waiters.notify()

    def apply(self, record: Record, size: int, start: int, run: Run | None = None) -> None:
        """Apply the record that begins at `start` in the newest log, and adds `size` rows.

        `run` is the record's sorted run, if the caller has already made it.
        """
        memtable = self.memtables[-1]
        runs_before = memtable.runs
        if size and not run and memtable.needs_own_run(size):
            run = memtable.run_of(record, lambda: self.view().runs)
        self._lock.run(self._apply, memtable, record, size, start, run)
        if memtable.runs is not runs_before:  # A memtable replaces its list when it gains a run.
            self._merge_small_memtable_runs(memtable)

    def _apply(
        self, memtable: Memtable, record: Record, size: int, start: int, run: Run | None
    ) -> None:
        self._view = None
        if record.tombstones:
            self._apply_tombstones(Tombstones(record.tombstones))
        if run:
            memtable.add_run(run, self._sorted_runs)
        elif size:
            memtable.add(record, size, start, self._sorted_runs)
        memtable.size += size + len(record.tombstones) // TOMBSTONE_BYTES
        self.catalog.advance_past(record, size)

    def apply_row(self, row: OneRow, start: int) -> None:
        """Apply a write of one series. This is the fast path of `apply`."""
        if self._lock.run(self._apply_row, row, start):
            self._merge_small_memtable_runs(self.memtables[-1])

    def _apply_row(self, row: OneRow, start: int) -> bool:
        """Apply the row under the lock. Return whether a full buffer became a run first."""
        memtable = self.memtables[-1]
        self._view = None
        if row.tombstones:
            self._apply_tombstones(Tombstones(row.tombstones))
            memtable.size += 1
        was_full = memtable.buffer.size >= memtable.buffer.capacity
        if was_full:
            memtable.seal_buffer(self._sorted_runs)
        memtable.buffer.add_row(row, start)
        memtable.size += 1
        self.catalog.advance_past_one_row(row)
        return was_full

    def _merge_small_memtable_runs(self, memtable: Memtable) -> None:
        """Merge the memtable's newest runs into one, if they are many and small.

        The merge itself needs no lock, because only this thread marks rows as dead.
        """
        small = self._lock.run(memtable.small_runs)
        if small:
            self._replace_small_runs(memtable, len(small), memtable.merged(small, self.catalog))

    @_locked
    def _replace_small_runs(self, memtable: Memtable, count: int, merged: Run) -> None:
        self._view = None
        memtable.replace_last(count, merged)

    def _apply_tombstones(self, tombstones: Tombstones) -> None:
        """Mark the victims as dead, and tell the running jobs. Needs the lock."""
        if (few := tombstones.few_rows()) is not None:
            for id_, victim, _ in few:
                self._delete_row(id_, victim)
        else:
            for memtable in self.memtables:
                memtable.seal_buffer_if_affected(tombstones, self._sorted_runs)
            apply_tombstones(tombstones, self._run_states())
            self.catalog.apply_tombstones(tombstones)
            if any(map(_is_wasteful, self._runs)):
                self.waiters.notify()
        for job in self._jobs:
            job.late_tombstones.append(tombstones.data)

    def _delete_row(self, id_: int, sequence: int) -> None:
        for holder in self._newest_first():
            if holder.delete_row(id_, sequence):
                if isinstance(holder, RunState) and _is_wasteful(holder):
                    self.waiters.notify()
                return

    @_locked
    def install_loaded(self, runs: Sequence[Run], catalog: Catalog, before: State) -> None:
        """Add the runs of a bulk load to the state `before`. This is harmless to repeat."""
        self._state_before_load = before
        self.catalog = catalog
        for log in (log for run in runs for log in run.logs if log.contents.tombstones):
            for record in log.records(None):  # There may be more tombstones than memory holds.
                self._apply_tombstones(Tombstones(record.tombstones))
        is_repeat = any(state.run is runs[0] for state in self._runs)
        self._replace_runs(runs if is_repeat else [], [RunState(LiveRun(run)) for run in runs])

    def has_unsaved_load(self) -> bool:
        return self._state_before_load is not None

    @_locked
    def mark_load_saved(self) -> None:
        self._state_before_load = None

    # Replaying logs

    def replay(self, log: Log) -> None:
        """Build a log's memtable from its first record."""
        log.contents = Contents()
        self._lock.run(self.memtables.append, Memtable(log, self.catalog))
        self.catch_up(0)

    @_locked
    def rebuild_newest_memtable(self) -> None:
        """Recover from Ctrl-C in mid-write. The log says whether the write happened."""
        self.catalog = self.catalog.copy()
        self._view = None
        self.replay(self.memtables.pop().log)

    def catch_up(self, start: int) -> None:
        """Apply the records of the newest log from the offset `start`, all at once."""
        memtable = self.memtables[-1]
        log = memtable.log
        logged = log.read_to_end(self.summarizer, start)
        if not len(logged.rows) and not logged.tombstones:
            return
        log.contents.include_all(logged.rows["sequences"], logged.tombstones)
        tombstones = Tombstones(logged.tombstones)
        catalog = self.catalog.copy()
        alive, added = catalog.replay(logged, log.data)
        older = functools.partial(self._lock.run, self._sorted_runs)
        run = memtable.buffer.run_of_logged(alive, older) if len(alive) else None
        size = memtable.size + added + len(tombstones)

        def change() -> None:
            self.catalog = catalog
            self._view = None
            memtable.size = size
            if tombstones:
                self._apply_tombstones(tombstones)
            if run and not any(state.run is run for state in memtable.runs):
                memtable.add_run(run, self._sorted_runs)
            if run and len(tombstones.samples()):  # They may be newer than the run's samples.
                apply_tombstones(tombstones, memtable.runs[-1:])

        self.change_whole(change, lambda _, finish: finish())
        self._merge_small_memtable_runs(memtable)

    # Flushes and merges

    @_locked
    def oldest_frozen(self) -> Memtable | None:
        return self.memtables[0] if self.memtables and self.memtables[0].frozen else None

    @_locked
    def frozen_so_far(self) -> int:
        """Count the memtables that were ever frozen, including those that have been flushed."""
        return self._flushed_memtables + sum(memtable.frozen for memtable in self.memtables)

    @_locked
    def levels(self) -> Levels:
        sizes = []
        for state in self._runs:
            waste = state.waste
            if not state.run.weight:
                # An empty run holds only tombstones, which `repair` applies to older logs.
                waste = 1.0 if state is self._runs[0] else 0.0
            sizes.append(RunSize(state.level, int(state.run.disk_bytes * (1 - waste)), waste))
        return Levels(sizes)

    @_locked
    def begin_flush(self, memtable: Memtable) -> Job:
        sources = [state.live() for state in memtable.runs]
        return self._begin_job(sources, [memtable.log], thorough=False)

    @_locked
    def begin_merge(self, places: range, thorough: bool) -> Job:
        sources = [self._runs[place].live() for place in places]
        return self._begin_job(sources, [log for s in sources for log in s.run.logs], thorough)

    def _begin_job(self, sources: list[LiveRun], logs: list[Log], thorough: bool) -> Job:
        other_logs = [log.contents for log in self._logs() if log not in logs]
        job = Job(self.catalog.copy(), sources, logs, other_logs, self.stored_runs(), thorough)
        self._jobs.append(job)
        return job

    def finish_job(self, job: Job, written: LiveRun, flushed: Memtable | None) -> bool:
        """Put a job's run in place of the `flushed` memtable, or else of the job's sources.

        Returns False if the run is empty, and was left out.
        """
        # Most tombstones that came during the job are applied without the lock, the rest with it.
        state = RunState(written)
        applied = len(job.late_tombstones)
        apply_tombstones(Tombstones(b"".join(job.late_tombstones[:applied])), [state])
        # A run with no rows is still kept if it has logs, which may hold tombstones.
        kept = bool(written.run.weight or written.run.stores)

        def install() -> None:
            self._jobs.remove(job)
            apply_tombstones(Tombstones(b"".join(job.late_tombstones[applied:])), [state])
            if flushed:
                self.memtables.remove(flushed)
                self._flushed_memtables += 1
            replaced = [] if flushed else [source.run for source in job.sources]
            self._replace_runs(replaced, [state] if kept else [])

        self._lock.run(install)
        return kept

    @_locked
    def move_down(self, place: int, level: int) -> LiveRun:
        """Change the level of a run without rewriting it, and return the run."""
        moved = self._runs[place].moved_to(level)
        self._replace_runs([moved.run], [moved])
        return moved.live()

    def _replace_runs(self, old: Sequence[Run], new: Sequence[RunState]) -> None:
        """Replace neighbouring runs. With no old runs, the new ones go at the end."""
        start = [state.run for state in self._runs].index(old[0]) if old else len(self._runs)
        self._runs = [*self._runs[:start], *new, *self._runs[start + len(old) :]]
        self.level_0_runs = sum(not state.level for state in self._runs)
        self._view = None
        self.waiters.notify()

    # Forking

    def pause_for_fork(self) -> None:
        """Keep other threads from changing the version, so that the child's copy is whole."""
        self._lock.acquire_before_fork()

    def resume_after_fork(self, in_child: bool) -> None:
        self._lock.release_after_fork(in_child)


def _is_wasteful(state: RunState) -> bool:
    """Tell whether a run on disk has enough dead rows to be rewritten."""
    return bool(state.run.path) and state.waste >= MOST_WASTE
