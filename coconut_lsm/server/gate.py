"""What every request passes first: the access check, then a place among those in progress."""

import asyncio
import collections
import time

from fastapi import FastAPI
from fastapi.routing import APIRoute
from starlette.requests import Request
from starlette.types import Message, Receive, Scope, Send

from ..errors import CoconutError
from . import connections, limits, uploads
from .access import Access
from .metrics import Metrics
from .replies import Refusal, failure
from .uploads import Upload

_ALWAYS_ANSWERED = ("/health", "/metrics")
# Each kind has its own places, so that a flood of searches does not shut out writes.
_KINDS = {
    "/search": "searches",
    "/watch": "watches",
    **dict.fromkeys(("/flush", "/compact", "/verify", "/backup"), "maintenance requests"),
}
_SENT_BYTES = 1 << 18
_STOPPED = "the service stopped before it could answer. A write may have been stored, or not."


class Gate:
    """ASGI middleware. Only the event loop touches its counts."""

    def __init__(self, app: FastAPI, access: Access, metrics: Metrics) -> None:
        self._app, self._access, self._metrics = app, access, metrics
        self._in_progress: collections.Counter[str] = collections.Counter()
        self._held_bytes = 0
        metrics.in_progress.set_function(lambda: sum(self._in_progress.copy().values()))
        # With no options in the URL, these need nothing of FastAPI, which costs as much as they do.
        self._direct = {
            route.path: route
            for route in app.routes
            if isinstance(route, APIRoute) and route.methods == {"POST"} and "{" not in route.path
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started, status, kind, size = time.perf_counter(), 0, "", 0

        async def answer(message: Message) -> None:
            nonlocal status, size
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], (b"x-content-type-options", b"nosniff")]
                if kind == "watches":  # it may last for ever, and has no more use for its body
                    self._held_bytes, size = self._held_bytes - size, 0
            large = len(message.get("body", b"")) > _SENT_BYTES
            await (_paced(scope, send, message) if large else send(message))

        try:
            path = scope["path"]
            headers = {k.decode("latin-1"): v.decode("latin-1") for k, v in scope["headers"][::-1]}
            self._access.check(path, headers)
            if path not in _ALWAYS_ANSWERED:
                (upload := Upload(headers)).attach(scope)
                kind, size = self._admit(path, upload), upload.room
            if path in self._direct and scope["method"] == "POST" and not scope["query_string"]:
                route = scope["route"] = self._direct[path]
                await (await route.endpoint(Request(scope, receive)))(scope, receive, answer)
            else:
                await self._app(scope, receive, answer)
        except CoconutError as error:
            await failure(error)(scope, receive, answer)
        except asyncio.CancelledError:  # by uvicorn, which would answer 500 and log a traceback
            if not status:
                await failure(Refusal(503, _STOPPED))(scope, receive, answer)
        finally:
            if kind:
                self._in_progress[kind] -= 1
                self._held_bytes -= size
            self._metrics.answered(scope, status or 500, time.perf_counter() - started)

    def _admit(self, path: str, upload: Upload) -> str:
        """Take a place, and return its kind."""
        kind = _KINDS.get(path, "streams" if upload.media == uploads.LINES else "requests")
        most = limits.WATCHES if kind == "watches" else limits.IN_PROGRESS
        if self._in_progress[kind] >= most:
            raise _busy(f"{most} {kind}")
        if self._held_bytes + upload.room > limits.HELD_BYTES:
            raise _busy(f"{limits.HELD_BYTES // limits.MIB} MiB of bodies")
        self._in_progress[kind] += 1
        self._held_bytes += upload.room
        return kind


def _busy(what: str) -> Refusal:
    return Refusal(
        429, f"the service is at its limit of {what} in progress. Try again.", {"Retry-After": "1"}
    )


async def _paced(scope: Scope, send: Send, message: Message) -> None:
    """Send a large reply as fast as it is read, so that it keeps its place while it is held."""
    body = message["body"]
    for start in range(0, len(body), _SENT_BYTES):
        piece = {**message, "body": body[start : start + _SENT_BYTES], "more_body": True}
        try:
            await asyncio.wait_for(send(piece), limits.STALL_SECONDS)
        except asyncio.TimeoutError:
            return await connections.drop(scope)
    await send({**message, "body": b""})
