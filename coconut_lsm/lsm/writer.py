"""The one writer of an index: it owns the lock, the active log and the manifest."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import NoReturn

from ..errors import CoconutError, InputError
from ..storage import log as logs
from ..storage import manifest
from ..storage.folder import Folder, clear_errors, storage_error
from ..storage.log import LogWriter
from ..storage.record import Record
from ..storage.run import LiveRun, Run
from ..trees.external_sort import Budget
from . import recovery
from .aside import alongside
from .compactor import Compactor
from .rewrite import Rewriter
from .state import State

MOST_MEMTABLE_ROWS = 1 << 17  # more would make recovery and searches of the recent past slower
WASTEFUL_LOG = 4 << 20
OVERLAP_BYTES = 2 << 20  # a batch this large is summarised and sorted while it is being logged


class Writer:
    """Takes over a locked folder and its recovered state."""

    def __init__(self, folder: Folder, state: State, memory: int, sync: bool) -> None:
        self.folder, self.state, self._sync = folder, state, sync
        most = MOST_MEMTABLE_ROWS * (2 if state.windowed else 1)
        self.budget = Budget.of(memory, state.summarizer, most)
        self._overlaps = state.summarizer.threads > 1 and not state.windowed
        self._turn = threading.Lock()  # one write at a time
        self._committing = threading.Lock()
        self._log: LogWriter | None = None
        self._inside: set[int] = set()  # the threads that are writing
        self._named = False  # whether the manifest names the active log yet
        self._uncommitted = False  # Ctrl-C can stop a load between its install and its commit
        self._closed = self._reported = self.released = False
        rewriter = Rewriter(folder, state.settings, state.summarizer, self.budget)
        self.compactor = Compactor(state, folder, rewriter, self._commit)

    def start(self) -> None:
        """Clear away what a crash left, and start the background thread."""
        state = self.state
        self.folder.sync()  # the manifest that was read must be the one that survives
        self.folder.stamp()
        self.folder.discard_all_but(
            [*manifest.paths(state.runs), *(m.log.path for m in state.memtables)]
        )
        for memtable in state.memtables:
            LogWriter.seal_recovered(memtable.log)
        if state.memtables:
            state.freeze()
        self.compactor.thread.start()

    def write(self, record: Record, complete: Callable[[Record], bool]) -> None:
        """Log and apply a record. `complete` fills it in once it is its turn; False drops it."""
        state = self.state

        def ready() -> bool:
            record.sequence = state.next_sequence
            return complete(record)

        def put(log: LogWriter) -> bool:
            head, slab = log.place(record), None
            if record.values.nbytes >= OVERLAP_BYTES and self._overlaps:
                whole = state.memtables[-1].buffer.whole
                slab = alongside(lambda: whole(record, ()), lambda: log.append(record, head))
            else:
                log.append(record, head)
            state.apply(record, slab)
            return len(record.kills) > 0

        self.log_write(state.size_of(record), ready, put)

    def log_write(
        self, rows: int, ready: Callable[[], bool], put: Callable[[LogWriter], bool]
    ) -> None:
        """One write, whole or absent, and as durable on return as was asked for.

        `ready` may refuse it, or drop it with False. `put` appends one record to the log, applies
        it to the state, and says whether it has kills.
        """
        thread = self._outside_thread()
        try:
            self._inside.add(thread)
            with self._turn:
                if self._closed or self.compactor.failure:
                    self._refuse()
                if not ready():
                    return
                log = self._log_with_room(rows)
                try:
                    killed = put(log)
                except BaseException as error:
                    self._mend(error, self._replay)
                    raise
                size = log.log.size
                if killed and self._mostly_dead():
                    self._freeze()
            if self._sync:
                log.sync(size)
        except OSError as error:
            self._failed(error)
        finally:
            self._inside.discard(thread)

    @contextlib.contextmanager
    def loading(self) -> Iterator[None]:
        """A turn in which to build a run beside the log, with every earlier write flushed."""
        with self._taking_turn():
            self._freeze_now()
            self.compactor.wait_until(
                lambda: not self.state.memtables and self.compactor.has_room()
            )
            self._refuse_if_unusable()
            with clear_errors(self.folder.path):
                yield

    @contextlib.contextmanager
    def _taking_turn(self) -> Iterator[None]:
        thread = self._outside_thread()
        try:
            self._inside.add(thread)
            with self._turn:
                yield
        finally:
            self._inside.discard(thread)

    def _outside_thread(self) -> int:
        """A write that starts inside another would wait for it for ever."""
        if (thread := threading.get_ident()) in self._inside:
            raise InputError(
                f"this thread is in the middle of a write to {self.folder.path}, so a load's "
                "source or a signal handler cannot write to it or close it. Wait for the write to "
                "end; in a handler, call sys.exit() and let a `with` block close the index."
            )
        return thread

    def install(self, run: Run, after: State) -> None:
        """Make a loaded run part of the index, with the counters of `after`."""
        state = self.state

        def add_run() -> None:
            self._uncommitted = True
            state.adopt(after.counters())
            for log in run.logs:  # read back, as there may be more kills than memory holds
                for record in log.records(None) if log.contents.kills else ():
                    if len(record.kills):
                        state.kill(record.kills)
            listed = any(live.run is run for live in state.runs)
            state.replace([run] if listed else [], [LiveRun(run)])

        self._change(add_run)
        self._freeze_now()  # commits

    def flush(self) -> None:
        """Waits for the merges that are due too, unless other threads keep making more."""
        with self._taking_turn():
            self._freeze_now()
            waiting, sequence = list(self.state.memtables), self.state.next_sequence

        def done() -> bool:
            flushed = all(memtable.flushed for memtable in waiting)
            return flushed and (self.state.next_sequence > sequence or self.compactor.idle())

        self.compactor.wait_until(done)
        self._report()

    def compact(self) -> None:
        with self._taking_turn():
            self._freeze_now()
        self.compactor.compact()
        self._report()

    def close(self) -> None:
        with self._taking_turn():
            if self.released:
                return
            self._closed, reported = True, self._reported
            try:
                if not self.compactor.failure:
                    self._freeze()
                self.compactor.stop()
            except BaseException as error:
                self.compactor.fail(error)
                if not isinstance(error, OSError):
                    self._reported = True
                    raise
            finally:
                self.compactor.stop()  # nothing may write once the lock is gone
                with contextlib.suppress(OSError):
                    if self._log:
                        self._log.close()
                self.folder.unlock()
                self.released = True
                self.compactor.release()
        if not reported:
            self._report()

    def _log_with_room(self, size: int) -> LogWriter:
        if self._log and self._named:
            memtable = self.state.memtables[-1]
            if memtable.size + size <= self.budget.held and memtable.log.size < logs.FULL_BYTES:
                return self._log
            self._freeze()
        state = self.state
        log = self._log or LogWriter.create(self.folder.new_file("log"), state.settings)

        def start_log() -> None:
            self._log, self._named = log, False
            if not state.memtables or state.memtables[-1].log is not log.log:
                state.start_memtable(log.log)

        self._change(start_log)
        self._commit()  # else a lost log could not be told from one that never was
        self._named = True
        return log

    def _mostly_dead(self) -> bool:
        memtable = self.state.memtables[-1]
        live = sum(slab.rows for slab in memtable.slabs) + memtable.buffer.size
        return memtable.log.size > WASTEFUL_LOG and 2 * live < memtable.size

    def _freeze_now(self) -> None:
        self._refuse_if_unusable()
        try:
            self._freeze()
        except OSError as error:
            self._failed(error)

    def _freeze(self) -> None:
        """Make every write durable, and hand the memtable to the background thread."""

        def hand_over() -> None:
            self.state.freeze()
            self._log = None

        if self._uncommitted:
            self._commit()
            self._uncommitted = False
        if log := self._log:
            log.seal()
            self.compactor.wait_until(self.compactor.has_room)
            self._report()
            self._change(hand_over)
            log.close()

    def _change(self, change: Callable[[], None]) -> None:
        """Make a change to the state whole, in spite of Ctrl-C. It must be harmless to repeat."""
        with self.state.lock:
            try:
                change()
            except BaseException as error:
                self._mend(error, change)
                raise

    def _commit(self) -> None:
        state = self.state
        with self._committing:
            with state.lock:
                if self.compactor.failure:
                    raise self.compactor.failure
                runs, counters, log = state.runs, state.counters(), self._log
                entries = [memtable.log.entry() for memtable in state.memtables]
            if log:
                # The runs reflect this log's kills, so its records must be at least as durable.
                log.sync(entries[-1]["size"])
            manifest.commit(self.folder, state.settings, runs, logs=entries, **counters)

    def _replay(self) -> None:
        """After Ctrl-C in mid-write, the log says whether the write happened."""
        state = self.state
        state.adopt(state.counters())
        recovery.replay(state, state.memtables.pop().log)

    def _mend(self, error: BaseException, finish: Callable[[], None]) -> None:
        """Finish what Ctrl-C stopped. Any other error, or a second Ctrl-C, ends all writing."""
        if not isinstance(error, KeyboardInterrupt | SystemExit):
            self.compactor.fail(error)
            self._reported = True
            return
        try:
            with self.state.lock:
                finish()
        except BaseException as again:
            self.compactor.fail(again)
            raise

    def _failed(self, error: OSError) -> NoReturn:
        self.compactor.fail(error)
        self._refuse()

    def _refuse_if_unusable(self) -> None:
        if self._closed or self.compactor.failure:
            self._refuse()

    def _report(self) -> None:
        if self.compactor.failure:
            self._refuse()

    def _refuse(self) -> NoReturn:
        error = self.compactor.failure
        if error is None:
            raise InputError(f"{self.folder.path} is closed. Open it again.")
        self._reported = True
        advice = (
            "This handle still answers searches, but takes no more writes. Remove the cause and "
            "open the index again: every acknowledged write is there."
        )
        if isinstance(error, CoconutError):
            raise error
        if isinstance(error, OSError):
            raise storage_error(self.folder.path, error, advice) from error
        raise CoconutError(
            f"a write to {self.folder.path} stopped on {error!r}. {advice}"
        ) from error
