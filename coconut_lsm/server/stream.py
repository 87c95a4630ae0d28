"""Adds series from a stream of JSON Lines.

Rows are stored as they arrive, so a stream that fails has stored all the rows before the failure.
"""

import array
import asyncio
import codecs
import contextlib
import functools
import itertools
import logging
from collections.abc import Sequence
from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from .. import Index
from ..columns import COLUMNS, INTEGER_COLUMNS
from ..errors import CoconutError, InputError
from ..timestamps import TimeKind
from . import decoding, limits, uploads
from .messages import Line, with_channels
from .replies import Refusal, error_reply, reply
from .served import Served

NumberedLine = tuple[int, Line]

_LINES_PER_WRITE = 4096
_LINGER_SECONDS = 2


class Stream:
    """One request that streams series."""

    def __init__(self, served: Served[Index]) -> None:
        self._index = served.index
        self._work = served.work
        self._metrics = served.metrics
        self._retention = served.retention
        self._length = served.settings.length
        self._channels = served.settings.channels
        self._ids = array.array("q")  # The ids of the rows that are stored so far.
        self._line_count = 0
        self._message: type[Line] = with_channels(Line, self._channels)

    async def add(self, request: Request) -> Response:
        try:
            await self._receive(request)
        except CoconutError as error:
            kept = len(self._ids)
            logging.getLogger(__name__).warning(
                "A stream broke off with %d rows kept: %s", kept, error
            )
            refuse = functools.partial(error_reply, error, kept=kept)
            response = await self._work.read(lambda: refuse(ids=self._ids.tolist()))
            return _ClosingResponse(response)
        return await self._work.read(
            lambda: reply({"ids": self._ids.tolist(), "kept": len(self._ids)})
        )

    async def _receive(self, request: Request) -> None:
        unfinished = bytearray()
        async for chunk in uploads.body_chunks(request, self._work.stopping):
            complete, newline, rest = chunk.rpartition(b"\n")
            if newline:
                await self._store_lines_in_thread(b"".join([unfinished, complete]))
                unfinished.clear()
            unfinished += rest
            _check_line_size(len(unfinished), self._line_count + 1)
        await self._store_lines_in_thread(bytes(unfinished))

    async def _store_lines_in_thread(self, text: bytes) -> None:
        if text.strip():
            await self._work.write(lambda: self._store_lines(text))
        else:
            self._line_count += text.count(b"\n") + 1

    def _store_lines(self, text: bytes) -> None:
        lines = text.split(b"\n")
        for start in range(0, len(lines), _LINES_PER_WRITE):
            rows: list[NumberedLine] = []
            try:
                for line in lines[start : start + _LINES_PER_WRITE]:
                    self._line_count += 1
                    _check_line_size(len(line), self._line_count)
                    line = line.removeprefix(codecs.BOM_UTF8).strip()
                    if line:
                        row = self._parse_line(line, len(self._ids) + len(rows))
                        rows.append((self._line_count, row))
            finally:  # The rows before a bad line are stored too.
                for _, batch in itertools.groupby(rows, _batch_key):
                    self._store(list(batch))

    def _parse_line(self, line: bytes, rows_before: int) -> Line:
        decoding.require_at_most(limits.STREAM_ROWS, rows_before + 1, "rows")
        if line.startswith(b"[") and line.endswith(b"]"):
            line = b'{"values":%b}' % line
        try:
            row = decoding.from_json(line, self._message)
            self._check_shape(row.values)
            if self._retention and isinstance(row.time, int):
                self._retention.require_dates(TimeKind.INTEGERS)
        except InputError as error:
            raise InputError(f"line {self._line_count}: {error}") from None
        return row

    def _check_shape(self, values: list[Any]) -> None:
        channels = values if self._channels > 1 else [values]
        if len(channels) != self._channels:
            raise InputError(
                f"the index has {self._channels} channels, and the series {len(channels):,}. "
                "Send a list for each channel."
            )
        for channel in channels:
            if len(channel) != self._length:
                raise InputError(
                    f"the series has length {len(channel)}, but the index holds series of length "
                    f"{self._length}. Resample it."
                )

    def _store(self, rows: Sequence[NumberedLine]) -> None:
        """Store rows. If the index refuses them, store each half by itself.

        This finds the line of a bad row, and it lets an id occur twice in a stream.
        """
        lines = [line for _, line in rows]
        try:
            ids = self._index.add([line.values for line in lines], **_columns_of(lines))
        except InputError as error:
            if len(rows) == 1:
                cause = str(error).replace("row 0 has", "the series has")
                raise InputError(f"line {rows[0][0]}: {cause}") from None
            self._store(rows[: len(rows) // 2])
            self._store(rows[len(rows) // 2 :])
        else:
            self._ids.frombytes(ids.tobytes())
            self._metrics.added.inc(len(ids))


def _batch_key(row: NumberedLine) -> list[bool]:
    """Rows can share a batch if they have the same integer columns, such as an id and no time."""
    _, line = row
    return [getattr(line, column.singular) is None for column in INTEGER_COLUMNS]


def _columns_of(lines: Sequence[Line]) -> dict[str, Any]:
    """Return, as keywords for `add`, each column in which some line has a value."""
    given = {}
    for column in COLUMNS:
        values = [getattr(line, column.singular) for line in lines]
        if values.count(None) < len(values):
            given[column.name] = values
    return given


def _check_line_size(size: int, line: int) -> None:
    if size > limits.LINE_BYTES:
        most = limits.LINE_BYTES // limits.MIB
        raise Refusal(413, f"line {line} is over {most} MiB. End each series with a newline.")


class _ClosingResponse(Response):
    """A reply that closes the connection, so that even a sender that never reads stops sending.

    Closing with unread bytes would reset the connection, which could lose the reply. For a short
    time, the rest of the body is therefore read and discarded.
    """

    def __init__(self, response: Response) -> None:
        super().__init__(
            response.body, response.status_code, {**response.headers, "connection": "close"}
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def discard_body() -> None:
            while (await receive()).get("more_body"):
                pass

        start = {"status": self.status_code, "headers": self.raw_headers}
        await send({"type": "http.response.start", **start})
        await send({"type": "http.response.body", "body": self.body, "more_body": True})
        with contextlib.suppress(asyncio.TimeoutError):
            await asyncio.wait_for(discard_body(), _LINGER_SECONDS)
        await send({"type": "http.response.body", "body": b""})
