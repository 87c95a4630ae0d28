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

_SMALL_BYTES = 32 << 10  # parsing such a body takes less than handing it to a thread


class _Threads(ThreadPoolExecutor):
    def __call__(self, job: Callable[[], _T]) -> Awaitable[_T]:
        return asyncio.wrap_future(self.submit(job))


class Work:
    """Each kind of job has threads of its own, so that slow searches delay no write or alert."""

    stopping: "asyncio.Future[None]"  # set by the process; ends streams

    def __init__(self) -> None:
        self.search, self.write = _Threads(4, "search"), _Threads(4, "write")
        self.look, self.watch = _Threads(2, "look"), _Threads(4, "watch")
        self.maintain = _Threads(2, "maintain")

    def close(self) -> None:
        for threads in self.search, self.write, self.look, self.watch, self.maintain:
            threads.shutdown(cancel_futures=True)


class _Request(Protocol):
    @property
    def key(self) -> Hashable:
        """Requests with equal keys may share a call. None shares with no other."""


_R = TypeVar("_R", bound=_Request)


class Groups(Generic[_R]):
    """Small requests that arrive while one like them is running share the next call to the index.

    So searches share a pass over the runs, and writes a record and a sync. None waits for company.
    `job` answers each of a group; or it raises InputError or Refusal, and has changed nothing.
    """

    def __init__(self, threads: _Threads, job: Callable[[Sequence[_R]], list[Response]]) -> None:
        self._threads, self._job = threads, job
        self._waiting: dict[Hashable, list[tuple[_R, asyncio.Future[Response]]]] = {}
        self._tasks: dict[Hashable, asyncio.Task[None]] = {}

    def answer(self, body_bytes: int, parse: Callable[[], _R]) -> Awaitable[Response]:
        if body_bytes > _SMALL_BYTES:
            return self._threads(lambda: self._job([parse()])[0])
        request = parse()
        if (key := request.key) is None:
            return self._threads(lambda: self._job([request])[0])
        future = asyncio.get_running_loop().create_future()
        self._waiting.setdefault(key, []).append((request, future))
        if key not in self._tasks:
            self._tasks[key] = asyncio.create_task(self._drain(key))
        return future

    async def _drain(self, key: Hashable) -> None:
        try:
            while group := self._waiting.pop(key, None):
                requests, futures = zip(*group, strict=True)
                outcomes = await self._threads(functools.partial(self._outcomes, requests))
                for future, outcome in zip(futures, outcomes, strict=True):
                    if not future.done():  # it is cancelled if the service stops first
                        failed = isinstance(outcome, Exception)
                        (future.set_exception if failed else future.set_result)(outcome)
        finally:
            del self._tasks[key]

    def _outcomes(self, requests: Sequence[_R]) -> list[Any]:
        """A refused group is halved, until each refusal has reached only its own request."""
        try:
            return self._job(requests)
        except Exception as error:
            if not isinstance(error, InputError | Refusal) or not (half := len(requests) // 2):
                return [error] * len(requests)
        return self._outcomes(requests[:half]) + self._outcomes(requests[half:])
