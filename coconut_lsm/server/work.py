"""The threads that parse, call the index and encode, so that the event loop only moves bytes."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_T = TypeVar("_T")
_THREADS = {"search": 4, "write": 4, "look": 2}  # apart, so that slow searches delay no write


class Work:
    def __init__(self) -> None:
        self._pools = {kind: ThreadPoolExecutor(size, kind) for kind, size in _THREADS.items()}
        self.stopping: asyncio.Future[None] | None = None  # set by the process; ends streams

    async def search(self, job: Callable[[], _T]) -> _T:
        return await asyncio.wrap_future(self._pools["search"].submit(job))

    async def look(self, job: Callable[[], _T]) -> _T:
        return await asyncio.wrap_future(self._pools["look"].submit(job))

    async def write(self, job: Callable[[], _T]) -> _T:
        return await asyncio.wrap_future(self._pools["write"].submit(job))

    def close(self) -> None:
        for pool in self._pools.values():
            pool.shutdown(cancel_futures=True)
