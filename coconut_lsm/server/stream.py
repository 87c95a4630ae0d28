"""Adding a stream of JSON Lines. Rows are stored as they arrive, so what is kept is a prefix."""

import array
import asyncio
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
from ..errors import CoconutError, InputError
from ..timestamps import TimeKind
from . import decoding, limits, uploads
from .messages import Line, with_channels
from .replies import Refusal, failure, reply
from .served import Served

Numbered = tuple[int, Line]

_LINES_A_WRITE = 4096
_LINGER_SECONDS = 2


class Stream:
    def __init__(self, served: Served[Index]) -> None:
        self._index, self._work, self._metrics = served.index, served.work, served.metrics
        self._keep = served.keep
        self._ids = array.array("q")
        self._lines = 0
        self._length, self._channels = served.stored.length, served.stored.channels
        self._message: type[Line] = with_channels(Line, self._channels)

    async def add(self, request: Request) -> Response:
        try:
            await self._receive(request)
        except CoconutError as error:
            kept = len(self._ids)
            logging.getLogger(__name__).warning(
                "A stream broke off with %d rows kept: %s", kept, error
            )
            ended = functools.partial(failure, error, kept=kept)
            return _Parting(await self._work.look(lambda: ended(ids=self._ids.tolist())))
        return await self._work.look(
            lambda: reply({"ids": self._ids.tolist(), "kept": len(self._ids)})
        )

    async def _receive(self, request: Request) -> None:
        waiting = bytearray()
        async for piece in uploads.pieces(request, self._work.stopping):
            ended, newline, rest = piece.rpartition(b"\n")
            if newline:
                await self._take(b"".join([waiting, ended]))
                waiting.clear()
            waiting += rest
            _check_size(len(waiting), self._lines + 1)
        await self._take(bytes(waiting))

    async def _take(self, text: bytes) -> None:
        if text.strip():
            await self._work.write(lambda: self._store_text(text))
        else:
            self._lines += text.count(b"\n") + 1

    def _store_text(self, text: bytes) -> None:
        lines = text.split(b"\n")
        for start in range(0, len(lines), _LINES_A_WRITE):
            rows: list[Numbered] = []
            try:
                for line in lines[start : start + _LINES_A_WRITE]:
                    self._lines += 1
                    _check_size(len(line), self._lines)
                    if line := line.removeprefix(b"\xef\xbb\xbf").strip():
                        rows.append((self._lines, self._parsed(line, len(self._ids) + len(rows))))
            finally:  # the rows before a bad line are kept
                for _, alike in itertools.groupby(rows, _form):
                    self._store(list(alike))

    def _parsed(self, line: bytes, before: int) -> Line:
        decoding.at_most(limits.STREAM_ROWS, before + 1, "rows")
        if line.startswith(b"[") and line.endswith(b"]"):
            line = b'{"values":%b}' % line
        try:
            row = decoding.from_json(line, self._message)
            self._check_shape(row.values)
            if self._keep and isinstance(row.time, int):
                self._keep.require_dates(TimeKind.INTEGERS)
        except InputError as error:
            raise InputError(f"line {self._lines}: {error}") from None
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

    def _store(self, rows: Sequence[Numbered]) -> None:
        """A refused batch is halved, which finds a bad row and lets an id repeat in a stream."""
        lines = [line for _, line in rows]
        try:
            ids = self._index.add(
                [line.values for line in lines],
                [line.id for line in lines if line.id is not None] or None,
                times=[line.time for line in lines if line.time is not None] or None,
                labels=[line.label for line in lines] if _labelled(lines) else None,
            )
        except InputError as error:
            if len(rows) == 1:
                cause = str(error).replace("row 0 has", "the series has")
                raise InputError(f"line {rows[0][0]}: {cause}") from None
            self._store(rows[: len(rows) // 2])
            self._store(rows[len(rows) // 2 :])
        else:
            self._ids.frombytes(ids.tobytes())
            self._metrics.added.inc(len(ids))


def _form(row: Numbered) -> tuple[bool, bool]:
    """Rows can share a batch if all have ids or none has, and likewise times."""
    return row[1].id is None, row[1].time is None


def _labelled(lines: Sequence[Line]) -> bool:
    return any(line.label is not None for line in lines)


def _check_size(size: int, line: int) -> None:
    if size > limits.LINE_BYTES:
        most = limits.LINE_BYTES // limits.MIB
        raise Refusal(413, f"line {line} is over {most} MiB. End each series with a newline.")


class _Parting(Response):
    """A reply that then hangs up, so that a sender that never reads does not go on unheard.

    Closing with bytes unread would reset the connection, and could lose the reply. So the rest
    is read and dropped for a moment first.
    """

    def __init__(self, said: Response) -> None:
        super().__init__(said.body, said.status_code, {**said.headers, "connection": "close"})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def drop_the_rest() -> None:
            while (await receive()).get("more_body"):
                pass

        start = {"status": self.status_code, "headers": self.raw_headers}
        await send({"type": "http.response.start", **start})
        await send({"type": "http.response.body", "body": self.body, "more_body": True})
        with contextlib.suppress(asyncio.TimeoutError):
            await asyncio.wait_for(drop_the_rest(), _LINGER_SECONDS)
        await send({"type": "http.response.body", "body": b""})
