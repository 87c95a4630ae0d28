"""The middleware that checks access, and limits how many requests are in progress."""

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
from .replies import Refusal, error_reply
from .uploads import Upload

_ALWAYS_ANSWERED = ("/health", "/metrics")
# Each kind of request has its own limit, so that a flood of searches does not shut out writes.
_KINDS = {
    "/search": "searches",
    "/watch": "watches",
    **dict.fromkeys(("/flush", "/compact", "/verify", "/backup"), "maintenance requests"),
}
_REPLY_CHUNK_BYTES = 1 << 18
_STOPPED = "the service stopped before it could answer. A write may have been stored, or not."


class Gate:
    """ASGI middleware. Only the event loop uses its counts, so they need no lock."""

    def __init__(self, app: FastAPI, access: Access, metrics: Metrics) -> None:
        self._app = app
        self._access = access
        self._metrics = metrics
        self._in_progress: collections.Counter[str] = collections.Counter()
        self._held_bytes = 0
        metrics.in_progress.set_function(lambda: sum(self._in_progress.copy().values()))
        # These routes are called directly if the URL has no options. They then need nothing from
        # FastAPI, which would double their cost.
        self._direct = {
            route.path: route
            for route in app.routes
            if isinstance(route, APIRoute) and route.methods == {"POST"} and "{" not in route.path
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started = time.perf_counter()
        status = 0  # It stays 0 until the reply starts.
        kind = ""  # It stays empty unless the request counts towards a limit.
        held_bytes = 0

        async def answer(message: Message) -> None:
            nonlocal status, held_bytes
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], (b"x-content-type-options", b"nosniff")]
                if kind == "watches":  # A watch may last for ever, and no longer needs its body.
                    self._held_bytes -= held_bytes
                    held_bytes = 0
            if len(message.get("body", b"")) > _REPLY_CHUNK_BYTES:
                await _send_in_chunks(scope, send, message)
            else:
                await send(message)

        try:
            path = scope["path"]
            headers = {k.decode("latin-1"): v.decode("latin-1") for k, v in scope["headers"][::-1]}
            self._access.check(path, headers)
            if path not in _ALWAYS_ANSWERED:
                upload = Upload(headers)
                upload.attach(scope)
                kind = self._admit(path, upload)
                held_bytes = upload.max_bytes
            if path in self._direct and scope["method"] == "POST" and not scope["query_string"]:
                route = scope["route"] = self._direct[path]
                response = await route.endpoint(Request(scope, receive))
                await response(scope, receive, answer)
            else:
                await self._app(scope, receive, answer)
        except CoconutError as error:
            await error_reply(error)(scope, receive, answer)
        except asyncio.CancelledError:  # uvicorn is stopping, and would log this as a crash.
            if not status:
                await error_reply(Refusal(503, _STOPPED))(scope, receive, answer)
        finally:
            if kind:
                self._in_progress[kind] -= 1
                self._held_bytes -= held_bytes
            self._metrics.record_request(scope, status or 500, time.perf_counter() - started)

    def _admit(self, path: str, upload: Upload) -> str:
        """Count a request as in progress, and return its kind. Raises Refusal at a limit."""
        kind = _KINDS.get(path, "streams" if upload.media == uploads.LINES else "requests")
        most = limits.WATCHES if kind == "watches" else limits.IN_PROGRESS
        if self._in_progress[kind] >= most:
            raise _busy(f"{most} {kind}")
        if self._held_bytes + upload.max_bytes > limits.HELD_BYTES:
            raise _busy(f"{limits.HELD_BYTES // limits.MIB} MiB of bodies")
        self._in_progress[kind] += 1
        self._held_bytes += upload.max_bytes
        return kind


def _busy(what: str) -> Refusal:
    return Refusal(
        429, f"the service is at its limit of {what} in progress. Try again.", {"Retry-After": "1"}
    )


async def _send_in_chunks(scope: Scope, send: Send, message: Message) -> None:
    """Send a large reply only as fast as it is read.

    The request then counts as in progress for as long as its reply is in memory.
    """
    body = message["body"]
    for start in range(0, len(body), _REPLY_CHUNK_BYTES):
        chunk = {**message, "body": body[start : start + _REPLY_CHUNK_BYTES], "more_body": True}
        try:
            await asyncio.wait_for(send(chunk), limits.STALL_SECONDS)
        except asyncio.TimeoutError:
            return await connections.drop(scope)
    await send({**message, "body": b""})
