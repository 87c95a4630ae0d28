"""The background thread: it flushes frozen memtables, merges runs, and frees dead space."""

import threading
from collections.abc import Callable

import numpy as np

from ..kernels.layout import OFFSET_BITS
from ..storage import manifest
from ..storage.folder import Folder
from ..storage.run import LiveRun
from . import kills, policy
from .rewrite import Rewrite, Rewriter
from .state import Memtable, State


class Compactor:
    """`failure` is the first error of any write, here or in the foreground. It ends all writing."""

    def __init__(
        self, state: State, folder: Folder, rewriter: Rewriter, commit: Callable[[], None]
    ) -> None:
        self._state, self._folder, self._rewriter, self._commit = state, folder, rewriter, commit
        self.failure: BaseException | None = None
        self._busy = self._stopping = self._ended = False
        self._compactions_asked = self._compactions_done = 0
        self.thread = threading.Thread(target=self._work, name="coconut-compactor", daemon=True)

    def fail(self, error: BaseException) -> None:
        with self._state.lock:
            self.failure = self.failure or error
            self._state.changed.notify_all()

    def wait_until(self, done: Callable[[], bool]) -> None:
        """Returns early on a failure, which the caller must then report."""
        with self._state.lock:
            self._state.changed.notify_all()  # Ctrl-C may have stopped an earlier notice
            self._state.changed.wait_for(lambda: self.failure is not None or done())

    def has_room(self) -> bool:
        return not self._frozen() and (len(self._state.runs) <= policy.MOST_RUNS or self.idle())

    def idle(self) -> bool:
        return not self._busy and not self._has_work()

    def compact(self) -> None:
        with self._state.lock:
            self._compactions_asked += 1
            ticket = self._compactions_asked
        self.wait_until(lambda: self._compactions_done >= ticket or self._ended)

    def stop(self) -> None:
        """Finish the work that is due, and end the thread."""
        with self._state.lock:
            self._stopping = True
            self._state.changed.notify_all()
            # After Ctrl-C in a join, Python before 3.13 takes the thread for ended.
            self._state.changed.wait_for(lambda: self._ended)
        self.thread.join()

    def release(self) -> None:
        """Once stopped: a cycle through the writer would keep every file mapped."""
        self._commit = lambda: None

    def _frozen(self) -> Memtable | None:
        memtables = self._state.memtables
        return memtables[0] if memtables and memtables[0].frozen else None

    def _due(self) -> range | None:
        runs = self._state.runs
        return policy.next_merge(
            [live.weight for live in runs], [self._waste(live) for live in runs]
        )

    def _waste(self, live: LiveRun) -> float:
        strips, gone = live.run.strips, 0.0
        if len(strips):
            kept = np.isin(strips[:, 0] >> OFFSET_BITS, list(self._state.recordings))
            gone = strips[~kept, 1].sum() / strips[:, 1].sum()
        return max(gone, live.dead_rows / max(1, live.run.rows))

    def _has_work(self) -> bool:
        return bool(
            self._frozen() or self._compactions_asked > self._compactions_done or self._due()
        )

    def _work(self) -> None:
        state = self._state
        try:
            while True:
                with state.lock:
                    self._busy = False
                    self.wait_until(lambda: self._stopping or self._has_work())
                    if self.failure or not self._has_work():
                        return
                    self._busy = True
                    ticket, due = self._compactions_asked, self._due()
                if memtable := self._frozen():
                    self._rewrite(memtable)
                elif ticket > self._compactions_done:
                    self._rewrite(range(len(state.runs)), thorough=True)
                    self._compactions_done = ticket
                elif due:
                    self._rewrite(due)
        except BaseException as error:
            self.fail(error)
        finally:
            with state.lock:
                self._ended = True
                state.changed.notify_all()

    def _pause(self) -> None:
        """A long merge gives way to a flush, so that the writer need not wait for it."""
        if self.failure:
            raise self.failure
        if memtable := self._frozen():
            self._rewrite(memtable)

    def _rewrite(self, what: Memtable | range, thorough: bool = False) -> None:
        state, flushing = self._state, isinstance(what, Memtable)
        with state.lock:
            sources = (
                what.slabs if isinstance(what, Memtable) else state.runs[what.start : what.stop]
            )
            owned = [log for source in sources for log in source.run.logs]
            logs = [what.log] if isinstance(what, Memtable) else owned
            others = [log.contents for log in state.logs() if log not in logs]
            recordings, sequence = dict(state.recordings), state.next_sequence
            journal = state.journals[id(what)] = []
        runs = [source.run for source in sources]
        job = Rewrite(sources, logs, others, state.samples(runs, recordings), sequence, thorough)
        new = LiveRun(self._rewriter.write(job, (lambda: None) if flushing else self._pause))

        # Most kills that came meanwhile are applied without the lock, and the last few with it.
        seen = len(journal)
        new = kills.applied(new, np.concatenate(journal[:seen])) if seen else new
        with state.lock:
            for dead in state.journals.pop(id(what))[seen:]:
                new = kills.applied(new, dead)
            kept = [new] if new.run.weight or new.run.stores else []
            if flushing:
                del state.memtables[0]
            state.replace([] if flushing else runs, kept)
        self._commit()
        files = {*manifest.paths([*sources, new]), *(log.path for log in logs)}
        self._folder.discard(sorted(files - set(manifest.paths(kept))))
        if isinstance(what, Memtable):
            with state.lock:
                what.flushed = True
                state.changed.notify_all()
