"""Bounds the number of connections, their headers and their idle time.

No number of connections, idle or busy, may use up the file descriptors that the index needs.
"""

import asyncio
import contextlib
import resource
from typing import Any

import httptools
from starlette.types import Scope
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from . import limits

_ABORT = "coconut.abort"
# Only uvicorn's own `data_received` stops its timer for idle connections, and this module replaces
# that method. The timer is therefore set never to fire, and `_close_if_idle` does its job.
_NEVER_SECONDS = 10**9
# Connections may take one in this many descriptors. The margin is wide because the event loop
# accepts a whole backlog at once, a few iterations before any of it can be refused.
_DESCRIPTORS_PER_CONNECTION = 8


async def drop(scope: Scope) -> None:
    """Abort a connection whose reply is not being read. Closing it would wait for the reader."""
    scope[_ABORT]()
    await asyncio.sleep(0)  # Let uvicorn notice that the connection is gone.


class _HttpProtocol(HttpToolsProtocol):
    """Fixes two faults of the fast parser httptools.

    It has no limit on headers, and it drops the body of a request that offers a protocol upgrade.
    """

    _head_bytes = 0  # The bytes received since the last byte of a body.

    def data_received(self, data: bytes) -> None:
        self._head_bytes += len(data)
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as offer:  # Java's client and curl --http2 send these.
            self._decline_upgrade(data[offer.args[0] :])
        except httptools.HttpParserError:
            self.send_400_response("This is not an HTTP/1.1 request.")
        else:
            if self._head_bytes > limits.HEAD_SIZE:
                self.send_400_response(f"The URL and headers pass {limits.HEAD_SIZE:,} bytes.")

    def _decline_upgrade(self, rest: bytes) -> None:
        """Parse the request again, without its Upgrade header."""
        kept = [b"%b: %b" % header for header in self.headers if header[0] != b"upgrade"]
        if len(kept) == len(self.headers):  # Only CONNECT upgrades without that header.
            return self.send_400_response("This is not a proxy.")
        request_line = b"%b %b HTTP/1.1" % (self.parser.get_method(), self.url)
        self.parser = httptools.HttpRequestParser(self)
        self._head_bytes = 0
        self.data_received(b"\r\n".join([request_line, *kept, b"", rest]))

    def on_headers_complete(self) -> None:
        if not self.parser.should_upgrade():
            self.scope[_ABORT] = self.transport.abort  # type: ignore[literal-required]
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._head_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._head_bytes = 0
        if not self.parser.should_upgrade():
            super().on_message_complete()


def options() -> dict[str, Any]:
    """Return the keywords for uvicorn.Config that put these bounds in force."""
    max_connections = _reserve_descriptors() // _DESCRIPTORS_PER_CONNECTION

    class Bounded(_HttpProtocol):
        def connection_made(self, transport: Any) -> None:
            super().connection_made(transport)
            self._idle_timer: asyncio.TimerHandle | None = None
            if len(self.connections) > max_connections:
                transport.abort()
            else:
                self._close_if_idle(object())

        def connection_lost(self, exc: Exception | None) -> None:
            if self._idle_timer:
                self._idle_timer.cancel()
            super().connection_lost(None)  # Given an error, uvicorn would leave its own timer set.

        def _close_if_idle(self, last_answered: object) -> None:
            """Abort the connection if it has had no request since the last check, or check again.

            `self.cycle` is uvicorn's latest request. `last_answered` is its value at the last
            check, or a new object if the connection was not idle then.
            """
            busy = self.cycle is not None and not self.cycle.response_complete
            if not busy and self.cycle is last_answered:
                self.transport.abort()
            else:
                answered = object() if busy else self.cycle
                self._idle_timer = self.loop.call_later(
                    limits.IDLE_SECONDS, self._close_if_idle, answered
                )

    return {"http": Bounded, "backlog": max_connections, "timeout_keep_alive": _NEVER_SECONDS}


def _reserve_descriptors() -> int:
    """Raise the limit on open files towards what the service wants, and return how many it has."""
    wanted = _DESCRIPTORS_PER_CONNECTION * limits.CONNECTIONS
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)  # A negative limit means none.
    if soft < 0 or soft >= wanted:
        return wanted
    with contextlib.suppress(ValueError, OSError):
        raised = wanted if hard < 0 else min(wanted, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]
