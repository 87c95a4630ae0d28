"""A watch over the service. Between polls there is only its cursor, so it outlives any restart."""

import contextlib
import json
import socket
import threading
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any

import httpx

from .. import inputs, wire
from ..handles.watch import BaseWatch
from .link import error_of
from .search import RemoteSearch

Line = dict[str, Any]


class RemoteWatch(BaseWatch):
    """The members are those of `Watch`, whose docstrings describe them."""

    def __init__(self, handle: object, search: RemoteSearch, cursor: Any) -> None:
        if cursor is not None:
            inputs.text(cursor, "the cursor")
        self._handle = handle  # which would close its connections if it were dropped
        self._search = search
        self._link = search.link
        self._lock, self._sockets = threading.Lock(), set[socket.socket]()
        self._nothing = self._link.retrying(lambda _: self._opening(cursor), safe=True)
        self._cursor: str = self._nothing["cursor"]

    @property
    def cursor(self) -> str:
        return self._cursor

    def poll(self, timeout: float | None = 0) -> Any:
        return self._poll(timeout)

    def close(self) -> None:
        self._closed = True
        self._hang_up()

    def _hang_up(self) -> None:
        """End any wait for a line. Closing a socket would not wake the thread that reads it."""
        for connection in list(self._sockets):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def __repr__(self) -> str:
        count = len(self._search.queries)
        return f"<Watch of {self._link.url!r}, {count:,} pattern{'s' * (count > 1)}>"

    def _opening(self, cursor: str | None) -> Line:
        """The first line, which comes once the service has checked the arguments."""
        with contextlib.closing(self._lines(cursor, 0)) as lines:
            for line in lines:
                return line
        raise httpx.ReadError("the service is stopping")

    def _wait(self, deadline: float) -> tuple[Any, bool]:
        line = self._next_line(deadline)
        return self._search.hits_of_line(line), bool(line["matches"])

    def _next_line(self, deadline: float) -> Line:
        def attempt(reached: Callable[[], None]) -> Line | None:
            """Returns None if the request has to be made again, from the cursor as it is then."""
            cursor, last, count = self._cursor, self._nothing, 0
            for count, last in enumerate(self._lines(cursor, deadline - time.monotonic())):
                if time.monotonic() < deadline:
                    reached()
                if count and not last["matches"]:
                    if not self._move(cursor, last):
                        return None
                    cursor, self._nothing = last["cursor"], last
            if last["matches"]:  # taken only now, so that a break before the end loses nothing
                return last if self._move(cursor, last) else None
            return last if count and time.monotonic() >= deadline else None

        while not self._closed:
            if line := self._link.retrying(attempt, safe=True):
                return line
        return self._nothing

    def _move(self, cursor: str, line: Line) -> bool:
        """Unless another thread's poll has moved the cursor, and so taken these matches."""
        with self._lock:
            if unmoved := self._cursor == cursor:
                self._cursor = line["cursor"]
        return unmoved

    def _lines(self, cursor: str | None, seconds: float) -> Generator[Line, None, None]:
        """Those of one request, which ends at its first matches. Closing the watch ends it too."""
        fields = self._search.fields | {"cursor": cursor, "timeout": max(0, seconds)}
        body = wire.pack(fields, {"patterns": self._search.queries, **self._search.arrays})
        try:
            if not self._closed:
                with self._link.opened("POST", "/watch", body) as response:
                    yield from self._read(response)
        except httpx.RequestError:
            if not self._closed:
                raise

    def _read(self, response: httpx.Response) -> Iterator[Line]:
        connection, rest = response.extensions["network_stream"].get_extra_info("socket"), b""
        self._sockets.add(connection)
        try:
            for piece in () if self._closed else response.iter_bytes():
                *whole, rest = (rest + piece).split(b"\n")
                for line in map(json.loads, whole):
                    if "error" in line:
                        raise error_of(line["kind"], line["error"])
                    yield line
        finally:
            self._sockets.discard(connection)
