"""What every request passes first: the access check, then a place among those in progress."""

import asyncio
import collections
import contextlib
import time
from collections.abc import Iterator

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from . import limits, uploads
from .access import Access
from .metrics import Metrics
from .replies import Refusal, failure

_ALWAYS_ANSWERED = ("/health", "/metrics")
_SENT_BYTES = 1 << 18
_STOPPED = "the service stopped before it could answer. A write may have been stored, or not."


class Gate:
    """ASGI middleware. Only the event loop touches its counts."""

    def __init__(self, app: ASGIApp, access: Access, metrics: Metrics) -> None:
        self._app, self._access, self._metrics = app, access, metrics
        self._in_progress: collections.Counter[str] = collections.Counter()
        self._held_bytes = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started, status, headers = time.perf_counter(), 0, Headers(scope=scope)

        async def answer(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], (b"x-content-type-options", b"nosniff")]
            await _paced(send, message)

        try:
            self._access.check(scope["path"], headers)
            with self._place(scope["path"], headers):
                await self._app(scope, receive, answer)
        except Refusal as refusal:
            await failure(refusal)(scope, receive, answer)
        except asyncio.CancelledError:  # by uvicorn, which would answer 500 and log a traceback
            if not status:
                await failure(Refusal(503, _STOPPED))(scope, receive, answer)
        finally:
            self._metrics.answered(scope, status or 500, time.perf_counter() - started)

    @contextlib.contextmanager
    def _place(self, path: str, headers: Headers) -> Iterator[None]:
        """Each kind has its own places, so that a flood of searches does not shut out writes."""
        if path in _ALWAYS_ANSWERED:
            yield
            return
        streaming, size = uploads.media_type(headers) == uploads.LINES, uploads.room(headers)
        kind = "searches" if path == "/search" else "streams" if streaming else "requests"
        if self._in_progress[kind] >= limits.IN_PROGRESS:
            raise _busy(f"{limits.IN_PROGRESS} {kind}")
        if self._held_bytes + size > limits.HELD_BYTES:
            raise _busy(f"{limits.HELD_BYTES // limits.MIB} MiB of bodies")
        self._count(kind, 1, size)
        try:
            yield
        finally:
            self._count(kind, -1, -size)

    def _count(self, kind: str, requests: int, size: int) -> None:
        self._in_progress[kind] += requests
        self._held_bytes += size
        self._metrics.in_progress.inc(requests)


def _busy(what: str) -> Refusal:
    return Refusal(
        429, f"the service is at its limit of {what} in progress. Try again.", {"Retry-After": "1"}
    )


async def _paced(send: Send, message: Message) -> None:
    """Send a large reply as fast as it is read, so that it keeps its place while it is held."""
    body = message.get("body", b"")
    if len(body) <= _SENT_BYTES:
        return await send(message)
    for start in range(0, len(body), _SENT_BYTES):
        piece = {**message, "body": body[start : start + _SENT_BYTES], "more_body": True}
        try:
            await asyncio.wait_for(send(piece), limits.STALL_SECONDS)
        except asyncio.TimeoutError:
            return  # uvicorn closes a connection whose reply is left unfinished
    await send({**message, "body": b""})
