"""The background thread: it flushes frozen memtables, merges runs, and frees dead space."""

import threading
from collections.abc import Callable

from ...bulk.budget import Budget
from ...storage import manifest
from ...storage.folder import Folder
from ...storage.run import LiveRun, Run
from ..memtable import Memtable
from ..version import Version
from . import levels
from .job import Job


class Compactor:
    """`failure` is the first error of any write, here or in the foreground. It ends all writing."""

    def __init__(
        self, version: Version, folder: Folder, budget: Budget, save: Callable[[], None]
    ) -> None:
        self._version, self._folder, self._budget, self._save = version, folder, budget, save
        self.failure: BaseException | None = None
        self._busy = self._stopping = self._ended = False
        self._compactions_asked = self._compactions_done = 0
        self.thread = threading.Thread(target=self._work, name="coconut-compactor", daemon=True)

    def fail(self, error: BaseException) -> None:
        with self._version.lock:
            self.failure = self.failure or error
            self._version.changed.notify_all()

    def wait_until(self, done: Callable[[], bool]) -> None:
        """Returns early on a failure, which the caller must then report."""
        with self._version.lock:
            self._version.changed.notify_all()  # Ctrl-C may have stopped an earlier notice
            self._version.changed.wait_for(lambda: self.failure is not None or done())

    def has_room(self) -> bool:
        return not self._frozen() and (len(self._version.runs) <= levels.MOST_RUNS or self.idle())

    def idle(self) -> bool:
        return not self._busy and not self._has_work()

    def compact(self) -> None:
        with self._version.lock:
            self._compactions_asked += 1
            ticket = self._compactions_asked
        self.wait_until(lambda: self._compactions_done >= ticket or self._ended)

    def stop(self) -> None:
        """Finish the work that is due, and end the thread."""
        with self._version.lock:
            self._stopping = True
            self._version.changed.notify_all()
            # After Ctrl-C in a join, Python before 3.13 takes the thread for ended.
            self._version.changed.wait_for(lambda: self._ended)
        self.thread.join()

    def release(self) -> None:
        """Once stopped: a cycle through the writer would keep every file mapped."""
        self._save = lambda: None

    def _frozen(self) -> Memtable | None:
        memtables = self._version.memtables
        return memtables[0] if memtables and memtables[0].frozen else None

    def _due(self) -> range | None:
        runs = self._version.runs
        return levels.next_merge(
            [live.weight for live in runs], [self._waste(live) for live in runs]
        )

    def _waste(self, live: LiveRun) -> float:
        run = live.run
        if not run.weight:  # it only holds tombstones, for `repair` to apply to older logs
            return float(live is self._version.runs[0])
        return self._version.catalog.waste(live)

    def _has_work(self) -> bool:
        return bool(
            self._frozen() or self._compactions_asked > self._compactions_done or self._due()
        )

    def _work(self) -> None:
        version = self._version
        try:
            while True:
                with version.lock:
                    self._busy = False
                    self.wait_until(lambda: self._stopping or self._has_work())
                    if self.failure or not self._has_work():
                        return
                    self._busy = True
                    ticket, due = self._compactions_asked, self._due()
                if memtable := self._frozen():
                    self._flush(memtable)
                elif ticket > self._compactions_done:
                    self._merge(range(len(version.runs)), thorough=True)
                    self._compactions_done = ticket
                elif due:
                    self._merge(due)
        except BaseException as error:
            self.fail(error)
        finally:
            with version.lock:
                self._ended = True
                version.changed.notify_all()

    def _pause(self) -> None:
        """A long merge gives way to a flush, so that the writer need not wait for it."""
        if self.failure:
            raise self.failure
        if memtable := self._frozen():
            self._flush(memtable)

    def _flush(self, memtable: Memtable) -> None:
        with self._version.lock:
            job = Job(self._version, memtable.runs, [memtable.log], False)
        self._carry_out(job, memtable, lambda: None)
        with self._version.lock:
            memtable.flushed = True
            self._version.changed.notify_all()

    def _merge(self, places: range, thorough: bool = False) -> None:
        with self._version.lock:
            sources = self._version.runs[places.start : places.stop]
            logs = [log for live in sources for log in live.run.logs]
            job = Job(self._version, sources, logs, thorough)
        self._carry_out(job, [live.run for live in sources], self._pause)

    def _carry_out(self, job: Job, old: Memtable | list[Run], pause: Callable[[], None]) -> None:
        new = LiveRun(job.write(self._folder, self._budget, pause))
        kept = [new] if self._version.install(new, old, job.journal) else []
        self._save()
        files = {*manifest.paths([*job.sources, new]), *(log.path for log in job.logs)}
        self._folder.discard(sorted(files - set(manifest.paths(kept))))
