"""A remote watch. Its only state between polls is its cursor, so it survives a service restart."""

import contextlib
import functools
import json
import socket
import threading
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any

import httpx

from .. import inputs, wire
from ..handles.watch import BaseWatch
from .link import error_from_reply
from .search import RemoteSearch

Line = dict[str, Any]


class RemoteWatch(BaseWatch):
    """The members are those of `Watch`, whose docstrings describe them."""

    def __init__(self, handle: object, search: RemoteSearch, cursor: Any) -> None:
        if cursor is not None:
            inputs.text(cursor, "the cursor")
        self._handle = handle  # This keeps the handle alive. Dropping it closes its connections.
        self._search = search
        self._link = search.link
        self._lock = threading.Lock()
        self._sockets = set[socket.socket]()
        # The latest line without matches. A poll returns it if the watch is closed meanwhile.
        self._empty_line = self._link.with_retries(
            lambda _: self._first_line(cursor), repeatable=True
        )
        self._cursor: str = self._empty_line["cursor"]

    @property
    def cursor(self) -> str:
        return self._cursor

    def poll(self, timeout: float | None = 0) -> Any:
        return self._poll(timeout)

    def close(self) -> None:
        self._closed = True
        self._interrupt_reads()

    def _interrupt_reads(self) -> None:
        """End any wait for a line. Closing a socket would not wake the thread that reads it."""
        for connection in list(self._sockets):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def __repr__(self) -> str:
        count = len(self._search.queries)
        noun = "patterns" if count > 1 else "pattern"
        return f"<Watch of {self._link.url!r}, {count:,} {noun}>"

    def _first_line(self, cursor: str | None) -> Line:
        """Fetch the first line, which the service sends once it has checked the arguments."""
        with contextlib.closing(self._lines(cursor, 0)) as lines:
            for line in lines:
                return line
        raise httpx.ReadError("the service is stopping")

    def _wait(self, deadline: float) -> tuple[Any, bool]:
        line = self._next_line(deadline)
        return self._search.hits_of_line(line), bool(line["matches"])

    def _next_line(self, deadline: float) -> Line:
        """Wait for a line with matches, or until the deadline."""
        attempt = functools.partial(self._request_once, deadline)
        while not self._closed:
            line = self._link.with_retries(attempt, repeatable=True)
            if line:
                return line
        return self._empty_line

    def _request_once(self, deadline: float, service_answered: Callable[[], None]) -> Line | None:
        """Follow one request to its end. Return None if it has to be made again."""
        cursor = self._cursor
        line = self._empty_line
        polled = False
        for number, line in enumerate(self._lines(cursor, deadline - time.monotonic())):
            if time.monotonic() < deadline:
                service_answered()
            polled = number > 0  # The first line only acknowledges the request.
            if polled and not line["matches"]:
                if not self._move_cursor(cursor, line):
                    return None
                cursor = line["cursor"]
                self._empty_line = line
        if line["matches"]:
            # The cursor passes the matches only now, so that a broken connection loses none.
            return line if self._move_cursor(cursor, line) else None
        return line if polled and time.monotonic() >= deadline else None

    def _move_cursor(self, expected: str, line: Line) -> bool:
        """Move the cursor past a line. Return False if another thread's poll has moved it first."""
        with self._lock:
            if self._cursor != expected:
                return False
            self._cursor = line["cursor"]
            return True

    def _lines(self, cursor: str | None, seconds: float) -> Generator[Line, None, None]:
        """Yield the lines of one request. It ends at the first matches, or on `close`."""
        fields = self._search.fields | {"cursor": cursor, "timeout": max(0, seconds)}
        body = wire.pack(fields, {"patterns": self._search.queries, **self._search.arrays})
        try:
            if not self._closed:
                with self._link.open_stream("POST", "/watch", body) as response:
                    yield from self._read(response)
        except httpx.RequestError:
            if not self._closed:
                raise

    def _read(self, response: httpx.Response) -> Iterator[Line]:
        """Yield the lines of a reply, and let `_interrupt_reads` find its socket meanwhile."""
        connection = response.extensions["network_stream"].get_extra_info("socket")
        unfinished = b""
        self._sockets.add(connection)
        try:
            if self._closed:  # It was closed before the socket was listed.
                return
            for chunk in response.iter_bytes():
                *complete, unfinished = (unfinished + chunk).split(b"\n")
                for line in map(json.loads, complete):
                    if "error" in line:
                        raise error_from_reply(line["kind"], line["error"])
                    yield line
        finally:
            self._sockets.discard(connection)
