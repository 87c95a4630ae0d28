"""The route /watch: a standing query, as a stream of JSON Lines that resumes from a cursor.

A watch holds no thread and no queue. It is polled when the writer wakes it and its last line has
been taken, so a slow reader only falls behind.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable, Callable
from typing import Any

from fastapi import FastAPI, Request, Response
from starlette.types import Receive, Scope, Send

from .. import Hits, Watch, internal
from ..errors import CoconutError, InputError
from ..wire import Body
from . import connections, decoding, limits, messages, questions, replies, results
from .served import Served
from .uploads import LINES, timeout

_DESCRIBED: dict[int | str, dict[str, Any]] = {
    200: {
        "description": "A line at once, then one for each poll that finds something.",
        "content": {LINES: {"itemSchema": results.WATCH_LINE}},
    }
}


def add_routes(app: FastAPI, served: Served[Any]) -> None:
    stored, series = served.stored, served.stored.kind == "series"
    plain: type[messages.Watch] = messages.SeriesWatch if series else messages.WindowWatch
    form = messages.with_channels(plain, stored.channels)

    def start(body: Body, media: str) -> Response:
        asked = decoding.parsed(body, media, form)
        options = questions.arguments(stored, asked, "patterns", limits.PATTERNS)
        if options["patterns"].size > limits.VALUES:
            raise InputError(
                f"the patterns have more than {limits.VALUES:,} values. Share them among watches."
            )
        seconds = options.pop("timeout", None)
        watch = served.index.watch(**options)
        internal.bound_polls(watch, limits.MATCHES)
        internal.bound_poll_time(watch, limits.POLL_SECONDS)
        return _Alerts(served, watch, bool(asked.details), seconds)

    @app.post(
        "/watch",
        response_class=Response,
        responses=_DESCRIBED,
        openapi_extra=messages.described(form, stored),
    )
    async def watch(request: Request) -> Response:
        """Each match that arrives, once. A line's `cursor` goes on from after that line."""
        sent = await decoding.received(request)
        return await served.work.watch(lambda: start(*sent))


class _Alerts(Response):
    def __init__(
        self,
        served: Served[Any],
        watch: Watch,
        details: bool,
        seconds: float | None,
    ) -> None:
        # The last header keeps nginx from holding lines back.
        headers = {"Content-Type": LINES, "Cache-Control": "no-store", "X-Accel-Buffering": "no"}
        self.init_headers(headers)
        self._work, self._watch, self._seconds = served.work, watch, seconds
        self._columns = internal.reply_columns(served.stored.kind, details)
        self._details = details
        self.background = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def hung_up() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass

        async def write(line: bytes) -> None:
            async with timeout(limits.STALL_SECONDS):
                await send({"type": "http.response.body", "body": line, "more_body": True})

        await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        following, gone = asyncio.create_task(self._follow(write)), asyncio.create_task(hung_up())
        try:
            await asyncio.wait(
                [following, gone, self._work.stopping], return_when="FIRST_COMPLETED"
            )
        finally:
            following.cancel()
            gone.cancel()
            self._watch.close()
        try:
            if following.done():
                following.result()
            async with timeout(limits.STREAM_GRACE_SECONDS):
                await send({"type": "http.response.body", "body": b""})
        except asyncio.TimeoutError:
            await connections.drop(scope)

    async def _follow(self, write: Callable[[bytes], Awaitable[None]]) -> None:
        loop, woken, once = asyncio.get_running_loop(), asyncio.Event(), self._seconds is not None

        def wake() -> None:
            with contextlib.suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(woken.set)

        await write(replies.line({"matches": [], "cursor": self._watch.cursor}))
        said = time.monotonic()
        deadline = math.inf if self._seconds is None else said + self._seconds
        while True:
            woken.clear()
            with internal.waking(self._watch, wake) as pause:
                try:
                    line, matched = await self._work.watch(self._poll)
                except CoconutError as error:
                    await write(replies.line({"error": str(error), "kind": replies.kind_of(error)}))
                    return
                now, behind = time.monotonic(), internal.ran_out_of_time(self._watch)
                over = now >= deadline and not behind  # a timeout bounds only the waiting
                if matched or over or now >= said + limits.HEARTBEAT_SECONDS:
                    await write(line)
                    said = now
                if over or (matched and once):
                    return
                if not (matched or behind):  # or else more may be waiting
                    with contextlib.suppress(asyncio.TimeoutError):
                        async with timeout(min(pause, deadline - now)):
                            await woken.wait()

    def _poll(self) -> tuple[bytes, bool]:
        found: list[Hits] = self._watch.poll()
        keys = ["query", *(column.singular for column in self._columns)]
        matches = []
        for pattern, hits in enumerate(found):
            if len(hits):
                lists = [replies.column(hits, column.name) for column in self._columns]
                for values in zip(*lists, strict=True):
                    matches.append(dict(zip(keys, (pattern, *values), strict=True)))
        content = {"matches": matches, "cursor": self._watch.cursor}
        more = replies.details(found) if self._details else {}
        return replies.line(content | more), bool(matches)
