"""The background thread: it flushes frozen memtables, merges runs, and frees dead space."""

import functools
import threading
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from ..kernels.layout import OFFSET_BITS, Array
from ..storage import manifest
from ..storage.folder import Folder
from ..storage.log import Log
from ..storage.run import LiveRun, Run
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
        self._dropped: WeakKeyDictionary[Run, tuple[int, float]] = WeakKeyDictionary()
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
        run = live.run
        if not run.weight:  # it only holds kills, for `repair` to apply to older logs
            return float(live is self._state.runs[0])
        return max(self._dropped_share(run), live.dead_rows / max(1, run.rows))

    def _dropped_share(self, run: Run) -> float:
        """The share of a run's samples whose recordings were deleted."""
        if not len(strips := run.strips):
            return 0.0
        recordings = self._state.recordings
        drops = self._state.next_id - len(recordings)  # no number is used twice
        if run not in self._dropped or self._dropped[run][0] != drops:
            gone = [number not in recordings for number in (strips[:, 0] >> OFFSET_BITS).tolist()]
            self._dropped[run] = drops, strips[gone, 1].sum() / strips[:, 1].sum()
        return self._dropped[run][1]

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
                    self._flush(memtable)
                elif ticket > self._compactions_done:
                    self._merge(range(len(state.runs)), thorough=True)
                    self._compactions_done = ticket
                elif due:
                    self._merge(due)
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
            self._flush(memtable)

    def _flush(self, memtable: Memtable) -> None:
        state = self._state

        def install(new: list[LiveRun]) -> None:
            del state.memtables[0]
            state.replace([], new)

        self._rewrite(lambda: (memtable.slabs, [memtable.log]), install, lambda: None)
        with state.lock:
            memtable.flushed = True
            state.changed.notify_all()

    def _merge(self, places: range, thorough: bool = False) -> None:
        state, chosen = self._state, slice(places.start, places.stop)
        runs = [live.run for live in state.runs[chosen]]
        logs = [log for run in runs for log in run.logs]
        install = functools.partial(state.replace, runs)
        self._rewrite(lambda: (state.runs[chosen], logs), install, self._pause, thorough)

    def _rewrite(
        self,
        inputs: Callable[[], tuple[list[LiveRun], list[Log]]],
        install: Callable[[list[LiveRun]], None],
        pause: Callable[[], None],
        thorough: bool = False,
    ) -> None:
        """Write runs and their logs as one run, or none. `inputs` and `install` get the lock."""
        state = self._state
        with state.lock:
            sources, logs = inputs()
            others = [log.contents for log in state.logs() if log not in logs]
            recordings, sequence = dict(state.recordings), state.next_sequence
            journal: list[Array] = []
            state.journals.append(journal)
        samples = state.samples([source.run for source in sources], recordings)
        job = Rewrite(sources, logs, others, samples, sequence, thorough)
        new = LiveRun(self._rewriter.write(job, pause))

        # Most kills that came meanwhile are applied without the lock, and the last few with it.
        seen = len(journal)
        new = kills.applied(new, np.concatenate(journal[:seen])) if seen else new
        with state.lock:
            for dead in state.journals.pop()[seen:]:  # a flush ends before the merge that it paused
                new = kills.applied(new, dead)
            kept = [new] if new.run.weight or new.run.stores else []
            install(kept)
        self._commit()
        files = {*manifest.paths([*sources, new]), *(log.path for log in logs)}
        self._folder.discard(sorted(files - set(manifest.paths(kept))))
