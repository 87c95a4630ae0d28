"""The one writer of an index. Every change passes through its commit point, one at a time."""

import contextlib
import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass

from ..bulk.budget import Budget
from ..errors import InputError
from ..storage import log as logs
from ..storage import manifest
from ..storage.folder import Folder
from ..storage.log_writer import LogWriter
from ..storage.record import OneRow, Record
from ..storage.run import Run
from .catalog import Catalog
from .compaction import levels
from .compaction.compactor import Compactor
from .compaction.throttle import WriteThrottle
from .history import State
from .lifecycle import Lifecycle, Phase, closed_error
from .locking import Waiters
from .manifest_writer import ManifestWriter
from .overlap import run_alongside
from .version import Version

WASTEFUL_LOG = 32 << 20  # Above this size, a log of mostly dead rows is flushed early.
OVERLAP_BYTES = 2 << 20  # A batch this large is summarised and sorted while it is being logged.


@dataclass(frozen=True)
class Loaded:
    """The result of a bulk load: its synced runs, and the catalog that counts their rows."""

    runs: list[Run]
    catalog: Catalog


class Writer:
    """Writes to a folder that is already locked, starting from its recovered version."""

    def __init__(self, folder: Folder, version: Version, memory: int, sync: bool) -> None:
        self.folder = folder
        self.version = version
        self.budget = Budget.of(memory, version.summarizer, version.catalog.most_memtable_rows)
        self.lifecycle = Lifecycle(folder.path, version.waiters)
        self.watches = Waiters()  # notified after each write, and when the index closes
        self._manifests = ManifestWriter(folder, version, self.lifecycle)
        self.compactor = Compactor(folder, version, self.lifecycle, self._manifests, self.budget)
        self._throttle = WriteThrottle(version, self.compactor)
        self._sync = sync
        self._can_overlap = version.summarizer.threads > 1 and version.catalog.rows_stay_in_logs
        self._write_lock = threading.Lock()
        self._writing_threads: set[int] = set()  # those waiting to write, writing or syncing
        self._log_in_manifest: LogWriter | None = None  # the newest log that a manifest names

    def start(self) -> None:
        """Clear away what a crash left, and start the background threads."""
        version = self.version
        self.folder.sync()  # The manifest that was read must be the one that survives.
        self.folder.stamp()
        replayed_logs = [memtable.log for memtable in version.memtables]
        self.folder.discard_all_but(
            [*manifest.paths(version.stored_runs()), *(log.path for log in replayed_logs)]
        )
        for log in replayed_logs:
            LogWriter.seal_recovered(log)
        if replayed_logs:
            version.freeze()
        version.begin_epoch()
        self.compactor.start()

    def require_not_already_writing(self) -> None:
        """Reject a write from inside another write, which would wait for that write for ever."""
        if self._writing_threads and threading.get_ident() in self._writing_threads:
            raise InputError(
                f"this thread is in the middle of a write to {self.folder.path}, so a load's "
                "source or a signal handler cannot write to it, poll it or close it. Wait for the "
                "write to end; in a handler, call sys.exit() and let a `with` block close it."
            )
        self.version.require_not_reentered()

    def commit(self, prepare: Callable[[], Record | OneRow | Loaded | None]) -> None:
        """Commit one write atomically. With `sync`, it is on the disk when this returns.

        `prepare` returns what to write, and is called while no other write can run. It may raise,
        or return None if nothing changes.
        """
        self.require_not_already_writing()
        thread = threading.get_ident()
        lifecycle = self.lifecycle
        try:
            self._writing_threads.add(thread)
            with self._write_lock:
                if not lifecycle.accepts_writes:
                    lifecycle.require_writable()
                if self._sync:
                    lifecycle.run_io(self.folder.require_lock)
                throttled = self.version.level_0_runs > levels.SLOW_RUNS
                if throttled:
                    self._throttle.before_write()
                    lifecycle.raise_if_failed()
                write = prepare()
                if isinstance(write, Loaded):
                    self._install(write)
                    log_writer = None
                elif write:
                    log_writer = self._append(write)
                else:
                    # There is nothing to write, but `prepare` may have seen another thread's write.
                    # That write must be durable before the caller acts on the answer.
                    log_writer = self.version.active_log
                if throttled:
                    self._throttle.after_write()
                sync_to = log_writer.log.size if log_writer else 0
            if log_writer and self._sync:  # Outside the lock, several threads can share one sync.
                lifecycle.run_io(log_writer.sync, sync_to)
        finally:
            self._writing_threads.discard(thread)
            if self.watches.callbacks:
                self.watches.notify()

    def durable_state(self) -> State:
        """Give the latest state that is as durable as the handle promises, syncing if need be."""
        state, log_writer = self.version.state_to_sync()
        if log_writer and self._sync:
            # This counts as a write, so that a signal handler cannot deadlock on the sync lock.
            self._run_marked_as_writing(
                lambda: self.lifecycle.run_io(log_writer.sync, log_writer.log.size)
            )
        return state

    def flush(self) -> None:
        """Flush the memtable, and wait for the merges that are due.

        The wait for merges ends early if other threads write, since they could keep adding merges.
        """
        self._with_write_lock(self._freeze_or_fail)
        sequence = self.version.catalog.next_sequence
        self.compactor.wait_for_flushes()
        self.compactor.wait_for_merges(unless=lambda: self.version.catalog.next_sequence > sequence)
        self.lifecycle.raise_if_failed()

    def compact(self) -> None:
        self._with_write_lock(self._freeze_or_fail)
        self.compactor.wait_for_flushes()
        self.compactor.compact()
        self.lifecycle.raise_if_failed()

    def flush_before_load(self) -> None:
        """Flush every earlier write, so that a bulk load can follow. Call it from `prepare`."""
        self._freeze_or_fail()
        self.compactor.wait_until(lambda: not self.version.memtables)
        self.lifecycle.require_writable()

    def cancel_background_work(self) -> None:
        """Stop flushing and merging, because the index is about to be removed."""
        self.require_not_already_writing()
        self.lifecycle.fail(closed_error(self.folder.path), reported=True)

    def close(self) -> None:
        """Flush, end the threads and unlock the folder. Raises a failure that nobody has seen."""
        self._with_write_lock(self._close)

    def _close(self) -> None:
        lifecycle = self.lifecycle
        if lifecycle.phase is Phase.CLOSED:
            return
        lifecycle.begin_closing()
        already_reported = lifecycle.failure_was_reported
        try:
            if not lifecycle.failure:
                self._freeze()
            self.compactor.stop()
        except OSError as error:
            lifecycle.fail(error)
        except BaseException as error:
            lifecycle.fail(error, reported=True)
            raise
        finally:
            self.compactor.stop()  # Nothing may write once the folder is unlocked.
            if log_writer := self.version.active_log:
                with contextlib.suppress(OSError):
                    log_writer.close()
            self.folder.unlock()
            lifecycle.finish_closing()
        if not already_reported:
            lifecycle.raise_if_failed()

    def _run_marked_as_writing(self, operation: Callable[[], None]) -> None:
        """Run an operation during which this thread must not start a write."""
        self.require_not_already_writing()
        thread = threading.get_ident()
        try:
            self._writing_threads.add(thread)
            operation()
        finally:
            self._writing_threads.discard(thread)

    def _with_write_lock(self, operation: Callable[[], None]) -> None:
        def locked() -> None:
            with self._write_lock:
                operation()

        self._run_marked_as_writing(locked)

    # The methods below need the write lock.

    def _append(self, record: Record | OneRow) -> LogWriter:
        """Append a record to the log, and apply it to the version. Return the log's writer."""
        version = self.version
        size = 1 if isinstance(record, OneRow) else version.catalog.size_of(record)
        try:
            log_writer = self._log_with_room(size)
            start = log_writer.log.size
            try:
                if isinstance(record, OneRow):
                    log_writer.append_row(record)
                    version.apply_row(record, start)
                else:
                    version.apply(record, size, start, self._log_and_sort(log_writer, record))
            except BaseException as error:
                self.lifecycle.finish_or_fail(error, version.rebuild_newest_memtable)
                raise
            may_be_wasteful = record.tombstones and log_writer.log.size > WASTEFUL_LOG
            if may_be_wasteful and version.memtables[-1].mostly_dead():
                self._freeze()
        except OSError as error:
            self.lifecycle.fail_and_raise(error)
        return log_writer

    def _log_and_sort(self, log_writer: LogWriter, record: Record) -> Run | None:
        """Append a record to the log. If it is large, make its sorted run meanwhile."""
        head = log_writer.encode_next(record)
        if record.values.nbytes < OVERLAP_BYTES or not self._can_overlap:
            log_writer.append(record, head)
            return None
        memtable = self.version.memtables[-1]
        stored = self.version.stored_runs()
        return run_alongside(
            lambda: memtable.run_of(record, stored.copy), lambda: log_writer.append(record, head)
        )

    def _log_with_room(self, size: int) -> LogWriter:
        """Give a log whose memtable has room for `size` more rows, starting one if need be."""
        version = self.version
        log_writer = version.active_log
        if log_writer and log_writer is self._log_in_manifest:
            has_room = version.memtables[-1].size + size <= self.budget.memtable_rows
            if has_room and log_writer.log.size < logs.FULL_BYTES:
                return log_writer
            self._freeze()
        # After Ctrl-C there may be an active log that no manifest names yet.
        log_writer = version.active_log
        if not log_writer:
            log_writer = LogWriter.create(self.folder.new_file("log"), version.settings)
        self._change_whole(functools.partial(version.start_memtable, log_writer))
        # The manifest must name the log before its first record, so that losing it is noticed.
        self._manifests.save()
        self._log_in_manifest = log_writer
        return log_writer

    def _install(self, loaded: Loaded) -> None:
        version = self.version
        before = version.state()
        self.lifecycle.require_writable()
        self._change_whole(lambda: version.install_loaded(loaded.runs, loaded.catalog, before))
        self._freeze_or_fail()  # This saves the manifest that commits the load.

    def _freeze_or_fail(self) -> None:
        """Freeze the memtable of a writable index. An error from the disk ends all writing."""
        self.lifecycle.require_writable()
        self.lifecycle.run_io(self._freeze)

    def _freeze(self) -> None:
        """Make every write durable, and hand the active memtable to the flush thread."""
        if self.version.has_unsaved_load():
            self._manifests.save()
        if log_writer := self.version.active_log:
            log_writer.seal()
            self._throttle.wait_for_room_to_freeze()
            self.lifecycle.raise_if_failed()
            self._change_whole(self.version.freeze)
            self._log_in_manifest = None
            log_writer.close()

    def _change_whole(self, change: Callable[[], None]) -> None:
        """Make a change to the version. After Ctrl-C it runs again, so that must be harmless."""
        self.version.change_whole(change, self.lifecycle.finish_or_fail)
