"""The background threads. Flushes have their own thread, so they never wait behind a merge."""

import math
import threading
import time
from collections.abc import Callable

from ...bulk.budget import Budget
from ...storage import manifest
from ...storage.background import BackgroundThread
from ...storage.folder import Folder
from ...storage.run import LiveRun, Run
from ..lifecycle import Lifecycle
from ..manifest_writer import ManifestWriter
from ..memtable import Memtable
from ..version import Version
from .activity import Activity
from .job import Job
from .levels import Merge


class Compactor:
    """Runs the flushes and merges of one writer, and lets callers wait for them.

    Every wait returns early after a failure, which the caller must then report.
    """

    def __init__(
        self,
        folder: Folder,
        version: Version,
        lifecycle: Lifecycle,
        manifests: ManifestWriter,
        budget: Budget,
    ) -> None:
        self._folder = folder
        self._version = version
        self._lifecycle = lifecycle
        self._manifests = manifests
        self._budget = budget
        self.activity = Activity(folder.path)
        self._finished_flushes = 0
        self._stopping = False
        # A caller adds a token to one of these sets. The merge thread removes it once it has
        # compacted everything, or once it has found no merge to be due.
        self._compaction_requests: set[object] = set()
        self._idle_requests: set[object] = set()
        self._threads: list[threading.Thread] = []
        self._running: set[threading.Thread] = set()

    # For callers

    def start(self) -> None:
        steps = {"coconut-flush": self._flush_once, "coconut-merge": self._merge_once}
        try:
            for name, step in steps.items():
                thread = BackgroundThread(name, self._repeat, step)
                self._threads.append(thread)
                self._running.add(thread)
                thread.start()
        except BaseException as error:
            self._lifecycle.fail(error)
            for started in filter(threading.Thread.is_alive, self._threads):
                started.join()
            raise

    def stop(self) -> None:
        """Finish the work that is due, and end the threads. This is harmless to repeat."""
        self._stopping = True
        self._version.waiters.notify()
        # A join alone is not enough: after Ctrl-C, Python before 3.13 takes the thread for ended.
        self._version.waiters.wait_until(lambda: not self._running)
        for thread in self._threads:
            thread.join()

    def wait_until(self, done: Callable[[], object], timeout: float = math.inf) -> None:
        """Wait for a condition that a flush or a merge will bring about."""
        self._version.waiters.wait_until(lambda: self._lifecycle.failure or done(), timeout)

    def wait_for_flushes(self) -> None:
        """Wait until each memtable that is frozen now is in a run, and its old files are gone."""
        frozen = self._version.frozen_so_far()
        self.wait_until(lambda: self._finished_flushes >= frozen)

    def wait_for_merges(self, unless: Callable[[], bool] = lambda: False) -> None:
        """Wait until no merge is due. `unless` is tested after each flush and merge."""
        self._request(self._idle_requests, unless)

    def compact(self) -> None:
        """Merge all the runs into as few as possible, and wait for that."""
        self._request(self._compaction_requests, lambda: False)

    def _request(self, requests: set[object], unless: Callable[[], bool]) -> None:
        token = object()
        try:
            requests.add(token)
            self._version.waiters.notify()
            self.wait_until(lambda: token not in requests or not self._running or unless())
        finally:
            requests.discard(token)

    # For the background threads

    def _repeat(self, step: Callable[[], bool]) -> None:
        try:
            while step():
                pass
        except BaseException as error:
            self._lifecycle.fail(error)
        finally:
            self._running.remove(threading.current_thread())
            self._version.waiters.notify()

    def _flush_once(self) -> bool:
        """Wait for a frozen memtable and flush it. Return False once there will be no more."""
        self.wait_until(lambda: self._stopping or self._version.oldest_frozen())
        memtable = self._version.oldest_frozen()
        if self._lifecycle.failure or not memtable:
            return False
        started = time.monotonic()
        run, _ = self._run_job(self._version.begin_flush(memtable), level=0, flushed=memtable)
        self.activity.flushed(run.rows, time.monotonic() - started)
        self._finished_flushes += 1
        self._version.waiters.notify()
        return True

    def _merge_once(self) -> bool:
        """Wait for work and do one step of it. Return False once there will be no more."""
        self.wait_until(self._merge_thread_has_work)
        if self._lifecycle.failure:
            return False
        # These are read before the levels, because the flush that precedes them may add a merge.
        idle_requests = self._idle_requests.copy()
        is_last_look = self._flushes_have_ended()
        if compaction_requests := self._compaction_requests.copy():
            self._compact_all()
            self._compaction_requests -= compaction_requests
        elif merge := self._version.levels().next_merge():
            self._merge(merge, thorough=False)
        elif is_last_look:
            return False
        else:
            self._idle_requests -= idle_requests
        self._version.waiters.notify()
        return True

    def _merge_thread_has_work(self) -> bool:
        return bool(
            self._compaction_requests
            or self._idle_requests
            or self._flushes_have_ended()
            or self._version.levels().next_merge()
        )

    def _flushes_have_ended(self) -> bool:
        return self._stopping and self._finished_flushes >= self._version.frozen_so_far()

    def _compact_all(self) -> None:
        """Merge the runs that exist now. Other threads only add runs after them."""
        start = 0
        stop = len(self._version.stored_runs())
        while start < stop:
            merge = self._version.levels().full_merge(start, stop)
            kept = self._merge(merge, thorough=True)
            start += kept
            stop += kept - len(merge.places)

    def _merge(self, merge: Merge, thorough: bool) -> bool:
        """Carry out a merge. Return whether a run is left in the place of the merged runs."""
        if not merge.rewrites:
            moved = self._version.move_down(merge.places.start, merge.level)
            self._manifests.save()
            self.activity.moved(moved.rows, merge.level)
            return True
        started = time.monotonic()
        run, kept = self._run_job(self._version.begin_merge(merge.places, thorough), merge.level)
        seconds = time.monotonic() - started
        size = run.description.size
        self.activity.merged(len(merge.places), run.rows, size, merge.level, seconds)
        return kept

    def _run_job(self, job: Job, level: int, flushed: Memtable | None = None) -> tuple[Run, bool]:
        """Write a job's run, save the manifest, and then remove the files that it replaces.

        Returns the run, and whether it was kept. An empty run is not.
        """
        run = job.write(self._folder, self._budget, self._lifecycle.stop_if_failed)
        written = LiveRun(run, level=level)
        kept = self._version.finish_job(job, written, flushed)
        self._manifests.save()
        involved = {*manifest.paths([*job.sources, written]), *(log.path for log in job.logs)}
        in_use = set(manifest.paths([written] if kept else []))
        self._folder.discard(sorted(involved - in_use))
        return run, kept
