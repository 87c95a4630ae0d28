"""The threads that call the index, so that the event loop never waits for it."""

import asyncio
import functools
from collections.abc import Awaitable, Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, Protocol, TypeVar

from starlette.responses import Response

from ..errors import InputError
from .replies import Refusal

_T = TypeVar("_T")

_SMALL_BYTES = 32 << 10  # Parsing a body this small is faster than handing it to a thread.


class _Threads(ThreadPoolExecutor):
    """A thread pool. Calling it runs a job there, and gives the result to await."""

    def __call__(self, job: Callable[[], _T]) -> Awaitable[_T]:
        return asyncio.wrap_future(self.submit(job))


class Work:
    """One thread pool per kind of job, so that slow searches delay neither writes nor watches."""

    stopping: "asyncio.Future[None]"  # It is done once streams must end. The server sets it.

    def __init__(self) -> None:
        self.search = _Threads(4, "search")
        self.write = _Threads(4, "write")
        self.read = _Threads(2, "read")
        self.watch = _Threads(4, "watch")
        self.maintain = _Threads(2, "maintain")

    def close(self) -> None:
        for threads in self.search, self.write, self.read, self.watch, self.maintain:
            threads.shutdown(cancel_futures=True)


class _Request(Protocol):
    @property
    def key(self) -> Hashable:
        """Requests with equal keys may share a call. One whose key is None runs alone."""


_R = TypeVar("_R", bound=_Request)


class Batcher(Generic[_R]):
    """Lets small requests share one call to the index.

    Requests that arrive while another with their key is running form the next batch. Searches then
    share a pass over the runs, and writes share a record and a sync. A request never waits for a
    batch to fill.

    `job` takes a batch, and returns a reply to each request. If it raises InputError or Refusal,
    it must have changed nothing.
    """

    def __init__(self, threads: _Threads, job: Callable[[Sequence[_R]], list[Response]]) -> None:
        self._threads = threads
        self._job = job
        self._waiting: dict[Hashable, list[tuple[_R, asyncio.Future[Response]]]] = {}
        self._tasks: dict[Hashable, asyncio.Task[None]] = {}

    def answer(self, body_bytes: int, parse: Callable[[], _R]) -> Awaitable[Response]:
        """Parse and answer one request. A large one is parsed in a thread, and runs alone."""
        if body_bytes > _SMALL_BYTES:
            return self._threads(lambda: self._job([parse()])[0])
        request = parse()
        key = request.key
        if key is None:
            return self._threads(lambda: self._job([request])[0])
        future = asyncio.get_running_loop().create_future()
        self._waiting.setdefault(key, []).append((request, future))
        if key not in self._tasks:
            self._tasks[key] = asyncio.create_task(self._drain(key))
        return future

    async def _drain(self, key: Hashable) -> None:
        """Run the batches that have this key, until no request is waiting."""
        try:
            while batch := self._waiting.pop(key, None):
                requests, futures = zip(*batch, strict=True)
                outcomes = await self._threads(functools.partial(self._outcomes, requests))
                for future, outcome in zip(futures, outcomes, strict=True):
                    if future.done():  # It is cancelled if the service stops first.
                        continue
                    if isinstance(outcome, Exception):
                        future.set_exception(outcome)
                    else:
                        future.set_result(outcome)
        finally:
            del self._tasks[key]

    def _outcomes(self, requests: Sequence[_R]) -> list[Any]:
        """Return a reply or an exception for each request.

        A refused batch is split in half, again and again, so that only the bad requests fail.
        """
        try:
            return self._job(requests)
        except Exception as error:
            if len(requests) == 1 or not isinstance(error, InputError | Refusal):
                return [error] * len(requests)
        half = len(requests) // 2
        return self._outcomes(requests[:half]) + self._outcomes(requests[half:])
