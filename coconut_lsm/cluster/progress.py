"""Telling a slow job from one that will never end.

A job may legitimately take hours, so the timeout applies to its worker, which must keep answering
and working. By itself, Dask would keep a frozen worker until `worker-ttl` ends, and would leave a
task on a paused worker for ever.
"""

import asyncio
import contextlib
import math
import threading
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

from ..errors import CoconutError

TIMEOUTS = TimeoutError, asyncio.TimeoutError  # These are two classes before Python 3.11.
CHECKS_PER_TIMEOUT = 6  # A worker is checked this many times before a call gives up on it.

_FROZEN = (
    "has not answered for {seconds:g} seconds: it is frozen or cut off. It still holds its "
    "shards' locks, so resume it or kill it, and call again."
)
_PAUSED = (
    "has been paused by Dask for {seconds:g} seconds, since its memory is nearly full. Free the "
    "results that it holds, raise its memory_limit, or open the index with a lower `memory`."
)
_BUSY = (
    "has not started this call in {seconds:g} seconds, since other tasks hold its threads. Call "
    "again when they end, or give it more threads."
)


class _Jobs:
    """Tracks whether this worker process is running jobs for any sharded index."""

    def __init__(self) -> None:
        self._threads: set[int] = set()
        self._last_ended = -math.inf

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self._threads.add(threading.get_ident())
        try:
            yield
        finally:
            self._last_ended = time.monotonic()
            self._threads.discard(threading.get_ident())

    def idle_seconds(self) -> float:
        """Return the time since the last job ended, or 0 if a job is running."""
        return 0 if self._threads else time.monotonic() - self._last_ended


jobs = _Jobs()


def _report(dask_worker: Any) -> tuple[float, bool, bool]:
    """Return a worker's idle seconds, whether it is paused, and whether it is running any task.

    This runs on the worker's event loop, so it needs no free thread.
    """
    executing = bool(dask_worker.state.executing_count)
    return jobs.idle_seconds(), dask_worker.status.name == "paused", executing


@dataclass
class _WorkerState:
    last_worked_at: float
    cause: str = _FROZEN  # Why it has done nothing since. A worker that never answers is frozen.


class Watchdog:
    """Checks that the workers on which one call waits are making progress.

    Normally only the jobs of sharded indexes count as progress. With `any_task`, the call also
    depends on the user's own tasks, so only a frozen worker or an idle, paused one is stuck.
    """

    def __init__(self, client: Any, path: str, timeout: float, any_task: bool = False) -> None:
        self._client = client
        self._path = path
        self._timeout = timeout
        self._any_task = any_task
        self._checked_at = time.monotonic()
        self._states: dict[str, _WorkerState] = {}

    def is_due(self) -> bool:
        return time.monotonic() - self._checked_at >= self._timeout / CHECKS_PER_TIMEOUT

    def check(self, workers: Collection[str]) -> None:
        """Raise if one of the workers, on which the call is now waiting, has been idle too long."""
        self._states = {w: self._states.get(w, _WorkerState(self._checked_at)) for w in workers}
        self._checked_at = time.monotonic()
        for worker, state in self._states.items():
            with contextlib.suppress(*TIMEOUTS, OSError):  # The caller notices a dead worker.
                self._update(worker, state)
            if time.monotonic() - state.last_worked_at >= self._timeout:
                cause = state.cause.format(seconds=self._timeout)
                raise CoconutError(f"a call on {self._path} gave up. The worker {worker} {cause}")

    def _update(self, worker: str, state: _WorkerState) -> None:
        idle_seconds, paused, executing = self._client.run(
            _report, workers=[worker], callback_timeout=self._timeout / CHECKS_PER_TIMEOUT
        )[worker]
        if self._any_task and (executing or not paused):
            idle_seconds = 0
        state.last_worked_at = max(state.last_worked_at, time.monotonic() - idle_seconds)
        if not idle_seconds:
            state.cause = _FROZEN  # It is working now, so it can only time out by falling silent.
        else:
            state.cause = _PAUSED if paused else _BUSY
