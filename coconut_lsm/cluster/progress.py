"""Telling a slow job from one that will never end.

A job may rightly take hours, so the deadline is on its worker: that must answer, and be at work.
Dask would keep a frozen worker for `worker-ttl`, and a task on a paused one for ever.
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

TIMEOUTS = TimeoutError, asyncio.TimeoutError  # distinct before Python 3.11
LOOKS = 6  # at a worker, in the time that it is given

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
    """The jobs of sharded indexes in this worker process."""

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
        return 0 if self._threads else time.monotonic() - self._last_ended


jobs = _Jobs()


def _report(dask_worker: Any) -> tuple[float, bool, bool]:
    """Runs on the worker's event loop, so it needs no free thread."""
    executing = bool(dask_worker.state.executing_count)
    return jobs.idle_seconds(), dask_worker.status.name == "paused", executing


@dataclass
class _Watched:
    working_at: float
    cause: str = _FROZEN  # of its doing nothing since, unless it gives another


class Progress:
    """One call's watch on its workers. With `any_task`, it waits for tasks of the user's own."""

    def __init__(self, client: Any, path: str, patience: float, any_task: bool = False) -> None:
        self._client, self._path, self._patience, self._any_task = client, path, patience, any_task
        self._looked_at = time.monotonic()
        self._watched: dict[str, _Watched] = {}

    def due(self) -> bool:
        return time.monotonic() - self._looked_at >= self._patience / LOOKS

    def confirm(self, workers: Collection[str]) -> None:
        """Raise if one of those that the call now waits for has done nothing for too long."""
        self._watched = {w: self._watched.get(w, _Watched(self._looked_at)) for w in workers}
        self._looked_at = time.monotonic()
        for worker, watched in self._watched.items():
            with contextlib.suppress(*TIMEOUTS, OSError):  # if it died, the caller will see that
                self._look_at(worker, watched)
            if time.monotonic() - watched.working_at >= self._patience:
                cause = watched.cause.format(seconds=self._patience)
                raise CoconutError(f"a call on {self._path} gave up. The worker {worker} {cause}")

    def _look_at(self, worker: str, watched: _Watched) -> None:
        idle, paused, executing = self._client.run(
            _report, workers=[worker], callback_timeout=self._patience / LOOKS
        )[worker]
        if self._any_task and (executing or not paused):
            idle = 0
        watched.working_at = max(watched.working_at, time.monotonic() - idle)
        watched.cause = _FROZEN if not idle else _PAUSED if paused else _BUSY
