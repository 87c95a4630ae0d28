"""Sending each job to the worker that has its shard, or to another worker if that one dies.

Each task is pinned to a worker, because a shard's lock lets only one process open the shard. Dask
would let a pinned task wait for ever for a dead worker, so the caller checks on the workers itself.
"""

import collections
import contextlib
import functools
import importlib
import threading
import time
from collections.abc import Callable, Collection, Mapping
from concurrent import futures
from typing import Any, TypeVar

from ..errors import CoconutError, InputError, LockedError
from ..internal import clear_errors
from . import open_shards, progress, routing
from .catalog import Superseded
from .open_shards import Ticket
from .progress import Watchdog
from .shard import Shard

# A call gives up on a scheduler, a worker or a lock that shows no progress for this long.
TIMEOUT_SECONDS = 60.0
MAX_WORKER_DEATHS = 4  # If more workers die while running one job, that job is the likely cause.
_POLL_SECONDS = 0.2  # A waiting call lists the workers this often.

# Every task needs this module, and earlier releases lack it, so importing it tests the release.
_RELEASE_MARKER = routing.__name__

_Key = TypeVar("_Key")
_T = TypeVar("_T")


def outcome(path: str, job: Callable[[], Any]) -> Any:
    """Run a job on a worker, and return its result or its expected error.

    The error is returned and not raised, because Dask would log a raised one as a crash.
    """
    try:
        with progress.jobs.running(), clear_errors(path):
            return job()
    except (CoconutError, KeyError) as error:
        return error


class Dispatcher:
    """Runs the jobs of one sharded index on a Dask cluster, and waits for their results."""

    def __init__(self, client: Any, path: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise ImportError(
                'ShardedIndex needs Dask. In the clone: pip install ".[cluster]"'
            ) from None
        if not isinstance(client, Client) or client.asynchronous:
            raise InputError(
                "client must be a dask.distributed.Client, and not an asynchronous one."
            )
        self.client: Any = client
        self.path = path
        self.homes: dict[int, str] = {}  # The address of the worker that has each shard.
        self._workers: list[str] = []
        self._placing = threading.Lock()  # This guards `homes` and `_workers`.
        # Only one thread lists the workers at a time, so an older list never replaces a newer one.
        self._listing = threading.Lock()

    def workers(self) -> list[str]:
        """Return the addresses of the current workers, waiting until there is at least one."""
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while True:
            self._require_connected()
            if workers := self._list_workers():
                return workers
            if time.monotonic() > deadline:
                raise CoconutError(
                    f"the cluster has had no worker for {TIMEOUT_SECONDS:g} seconds. "
                    "Start one, and call again."
                )
            time.sleep(_POLL_SECONDS)

    def _list_workers(self) -> list[str]:
        """Ask the scheduler for its workers. Waiting for another thread counts in the timeout."""
        deadline = time.monotonic() + TIMEOUT_SECONDS
        if not self._listing.acquire(timeout=TIMEOUT_SECONDS):
            raise self._silent_scheduler()
        try:
            seconds_left = max(_POLL_SECONDS, deadline - time.monotonic())
            workers = sorted(self._ask(self.client.nthreads, seconds=seconds_left))
            with self._placing:
                self._workers = workers
            return workers
        finally:
            self._listing.release()

    def require_installed(self) -> None:
        """Raise unless the scheduler and the workers have this release of the package.

        Dask's own error for a task that cannot be unpickled does not say what is missing.
        """
        module = _RELEASE_MARKER

        # A nested function is pickled with its code, so it runs even without this package.
        def import_error() -> str:
            try:
                importlib.import_module(module)
            except ImportError as error:
                return str(error)
            return ""

        errors = {"the scheduler": self._ask(self.client.run_on_scheduler, import_error)}
        with contextlib.suppress(*progress.TIMEOUTS):  # The first job will report a silent worker.
            seconds = TIMEOUT_SECONDS / progress.CHECKS_PER_TIMEOUT
            found = self.client.run(import_error, on_error="ignore", callback_timeout=seconds)
            errors |= {f"the worker {worker}": error for worker, error in found.items()}
        for where, error in errors.items():
            if error:
                raise CoconutError(
                    f"{where} cannot import this release of coconut_lsm: {error}. Dask unpickles "
                    'tasks on the scheduler and on each worker, so run pip install ".[cluster]" '
                    "for all of them, and restart them."
                )

    def on_shards(self, ticket: Ticket, jobs: Mapping[int, Callable[[Shard], _T]]) -> dict[int, _T]:
        """Run each job with the shard of its number, and return the results by that number."""
        calls = {n: functools.partial(open_shards.call, ticket, n, job) for n, job in jobs.items()}
        # Once the handle owns the index, only a worker that is shutting down can hold a lock.
        lock_timeout = TIMEOUT_SECONDS if ticket.owner == ticket.handle else 0
        return self._run(calls, self._home, lock_timeout)

    def anywhere(self, jobs: Mapping[int, Callable[[], _T]]) -> dict[int, _T]:
        """Run jobs that need no shard, spread over the workers."""
        return self._run(jobs, lambda number, workers: workers[number % len(workers)])

    def everywhere(self, job: Callable[[], _T]) -> list[_T]:
        """Run a job on every worker. If a worker dies, its job runs again on another."""
        jobs = dict.fromkeys(self.workers(), job)
        done = self._run(jobs, lambda worker, workers: worker if worker in workers else workers[0])
        return list(done.values())

    def compute(self, tasks: list[Any]) -> list[Any]:
        """Run delayed tasks wherever Dask chooses. Dask reruns those of a worker that dies."""
        self._require_connected()
        client = self.client
        watchdog = Watchdog(client, self.path, TIMEOUT_SECONDS, any_task=True)
        future = client.get_executor(pure=False).submit(list, client.compute(tasks))
        try:
            while futures.wait([future], _POLL_SECONDS).not_done:
                workers = self.workers()
                if watchdog.is_due():
                    tasks_of = self._ask(client.sync, client.scheduler.processing)
                    watchdog.check([worker for worker in tasks_of if tasks_of[worker]] or workers)
            self._require_connected()  # A client that has closed has cancelled its tasks.
            results: list[Any] = future.result()
            return results
        finally:
            future.cancel()

    def alive(self, handles: Collection[str]) -> set[str]:
        """Return those of the handles that are still open in a connected client.

        Each handle holds a future whose key is the handle's name. The scheduler forgets the future
        when the handle releases it or its client disconnects.
        """
        found: set[str] = self._ask(
            self.client.run_on_scheduler,
            lambda dask_scheduler: {key for key in handles if key in dask_scheduler.tasks},
        )
        return found

    def _ask(self, method: Callable[..., Any], *arguments: Any, seconds: float = 0) -> Any:
        """Call a method of the client that only the scheduler has to answer."""
        try:
            return method(*arguments, callback_timeout=seconds or TIMEOUT_SECONDS)
        except progress.TIMEOUTS:
            raise self._silent_scheduler() from None
        except OSError as error:
            raise CoconutError(
                f"a call on {self.path} gave up. Dask's scheduler cannot be reached ({error}). "
                "If it has stopped, start it, and open the index again with a new client."
            ) from error

    def _silent_scheduler(self) -> CoconutError:
        return CoconutError(
            f"a call on {self.path} gave up. Dask's scheduler has not answered for "
            f"{TIMEOUT_SECONDS:g} seconds: see its log, and call again."
        )

    def _too_many_deaths(self, count: int) -> CoconutError:
        return CoconutError(
            f"{count} workers in turn were lost during one call on {self.path}. See their logs; "
            "if memory ran out, lower `memory`."
        )

    def _home(self, number: int, workers: list[str]) -> str:
        """Return a shard's worker. A shard that has none gets the one with the fewest shards."""
        if self.homes.get(number) not in workers:
            shard_counts = collections.Counter(self.homes.values())
            self.homes[number] = min(workers, key=shard_counts.__getitem__)
        return self.homes[number]

    def _require_connected(self) -> None:
        if self.client.status != "running":
            raise CoconutError(
                f"the Dask client is {self.client.status}. Open {self.path} again with a new one."
            )

    def _submit(
        self, key: _Key, job: Callable[[], Any], place: Callable[[_Key, list[str]], str]
    ) -> tuple[str, "futures.Future[Any]"]:
        """Start a job on the worker that `place` chooses. Return that worker and the future."""
        self._require_connected()
        while True:
            with self._placing:
                if self._workers:
                    worker = place(key, self._workers)
                    break
            self.workers()
        executor = self.client.get_executor(workers=[worker], pure=False)
        # Dask searches a task's arguments for keys and nested tasks, but not inside a partial.
        return worker, executor.submit(outcome, self.path, functools.partial(job))

    def _run(
        self,
        jobs: Mapping[_Key, Callable[[], _T]],
        place: Callable[[_Key, list[str]], str],
        lock_timeout: float = 0,
    ) -> dict[_Key, _T]:
        """Run the jobs on the workers that `place` chooses, and return their results by key.

        A job is run again if its worker dies, or for `lock_timeout` seconds if it meets a lock.
        The first job's error is raised only after all jobs have ended, unless the cluster fails.
        """
        from distributed import KilledWorker

        running: dict[_Key, tuple[str, futures.Future[Any]]] = {}
        results: dict[_Key, Any] = {}
        deaths: collections.Counter[_Key] = collections.Counter()
        locked_since: dict[_Key, float] = {}
        watchdog = Watchdog(self.client, self.path, TIMEOUT_SECONDS)
        try:
            while len(results) < len(jobs):
                for key in jobs:
                    if key not in results and key not in running:
                        running[key] = self._submit(key, jobs[key], place)
                waited_for = [future for _, future in running.values()]
                unfinished = futures.wait(waited_for, _POLL_SECONDS).not_done
                workers = self.workers() if unfinished else []
                for key, (worker, future) in list(running.items()):
                    if future in unfinished and worker in workers:
                        continue
                    del running[key]
                    # A future that can still be cancelled is waiting for a worker that has gone.
                    if future.cancel() or isinstance(future.exception(), KilledWorker):
                        deaths[key] += 1
                        if deaths[key] > MAX_WORKER_DEATHS:
                            raise self._too_many_deaths(deaths[key])
                        continue
                    result = future.result()
                    now = time.monotonic()
                    locked = isinstance(result, LockedError) and not isinstance(result, Superseded)
                    if locked and now < locked_since.setdefault(key, now) + lock_timeout:
                        time.sleep(_POLL_SECONDS)
                    else:
                        results[key] = result
                if watchdog.is_due():
                    watchdog.check({worker for worker, _ in running.values()})
        finally:
            for _, future in running.values():
                future.cancel()
        for key in jobs:
            if isinstance(results[key], Exception):
                raise results[key]
        return {key: results[key] for key in jobs}
