"""The route /watch: a standing query, as a stream of JSON Lines that resumes from a cursor.

A watch holds no thread and no queue. It is polled after the writer has woken it and the caller has
read its last line. A slow caller therefore falls behind, and costs the service nothing.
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
from . import connections, decoding, limits, messages, replies, results
from .arguments import method_arguments
from .served import Served
from .uploads import LINES, timeout

_RESPONSES: dict[int | str, dict[str, Any]] = {
    200: {
        "description": "One line at once, and then one for each poll that finds something.",
        "content": {LINES: {"itemSchema": results.WATCH_LINE}},
    }
}


def add_routes(app: FastAPI, served: Served[Any]) -> None:
    settings = served.settings
    plain = messages.SeriesWatch if settings.kind == "series" else messages.WindowWatch
    form: type[messages.Watch] = messages.with_channels(plain, settings.channels)

    def start(body: Body, media: str) -> Response:
        message = decoding.parse_body(body, media, form)
        options = method_arguments(settings, message, "patterns", limits.PATTERNS)
        if options["patterns"].size > limits.VALUES:
            raise InputError(
                f"the patterns have more than {limits.VALUES:,} values. Share them among watches."
            )
        seconds = options.pop("timeout", None)
        watch = served.index.watch(**options)
        internal.bound_polls(watch, limits.MATCHES)
        internal.bound_poll_time(watch, limits.POLL_SECONDS)
        return _Alerts(served, watch, bool(message.details), seconds)

    @app.post(
        "/watch",
        response_class=Response,
        responses=_RESPONSES,
        openapi_extra=messages.openapi_body(form, settings),
    )
    async def watch(request: Request) -> Response:
        """Report each match that arrives, once. A line's `cursor` resumes after that line."""
        sent = await decoding.receive_body(request)
        return await served.work.watch(lambda: start(*sent))


class _Alerts(Response):
    """The streamed reply of one watch.

    If `seconds` is given, the stream ends at the first matches, or after that time.
    """

    def __init__(
        self,
        served: Served[Any],
        watch: Watch,
        details: bool,
        seconds: float | None,
    ) -> None:
        # The last header stops nginx from buffering the lines.
        headers = {"Content-Type": LINES, "Cache-Control": "no-store", "X-Accel-Buffering": "no"}
        self.init_headers(headers)
        self._work = served.work
        self._watch = watch
        self._seconds = seconds
        self._columns = internal.reply_columns(served.settings.kind, details)
        self._details = details
        self.background = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def wait_for_disconnect() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass

        async def write(line: bytes) -> None:
            async with timeout(limits.STALL_SECONDS):
                await send({"type": "http.response.body", "body": line, "more_body": True})

        await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        following = asyncio.create_task(self._follow(write))
        disconnected = asyncio.create_task(wait_for_disconnect())
        try:
            await asyncio.wait(
                [following, disconnected, self._work.stopping], return_when="FIRST_COMPLETED"
            )
        finally:
            following.cancel()
            disconnected.cancel()
            self._watch.close()
        try:
            if following.done():
                following.result()
            async with timeout(limits.STREAM_GRACE_SECONDS):
                await send({"type": "http.response.body", "body": b""})
        except asyncio.TimeoutError:
            await connections.drop(scope)

    async def _follow(self, write: Callable[[bytes], Awaitable[None]]) -> None:
        """Poll the watch and write its lines, until it times out or fails."""
        loop = asyncio.get_running_loop()
        woken = asyncio.Event()
        ends_at_first_match = self._seconds is not None

        def wake() -> None:
            with contextlib.suppress(RuntimeError):  # The loop may have closed.
                loop.call_soon_threadsafe(woken.set)

        await write(replies.json_line({"matches": [], "cursor": self._watch.cursor}))
        last_written = time.monotonic()
        deadline = math.inf if self._seconds is None else last_written + self._seconds
        while True:
            woken.clear()
            with internal.waking(self._watch, wake) as pause:
                try:
                    line, matched = await self._work.watch(self._poll)
                except CoconutError as error:
                    await write(
                        replies.json_line({"error": str(error), "kind": replies.error_kind(error)})
                    )
                    return
                now = time.monotonic()
                has_backlog = internal.ran_out_of_time(self._watch)
                # The timeout limits only the waiting, so a backlog is always searched to its end.
                timed_out = now >= deadline and not has_backlog
                if matched or timed_out or now >= last_written + limits.HEARTBEAT_SECONDS:
                    await write(line)
                    last_written = now
                if timed_out or (matched and ends_at_first_match):
                    return
                if not (matched or has_backlog):  # Otherwise more matches may be ready at once.
                    with contextlib.suppress(asyncio.TimeoutError):
                        async with timeout(min(pause, deadline - now)):
                            await woken.wait()

    def _poll(self) -> tuple[bytes, bool]:
        """Poll once. Return the line to send, and whether it has any matches."""
        found: list[Hits] = self._watch.poll()
        keys = ["query", *(column.singular for column in self._columns)]
        matches = []
        for pattern, hits in enumerate(found):
            if len(hits):
                lists = [replies.hit_column(hits, column.name) for column in self._columns]
                for values in zip(*lists, strict=True):
                    matches.append(dict(zip(keys, (pattern, *values), strict=True)))
        content = {"matches": matches, "cursor": self._watch.cursor}
        details = replies.hit_details(found) if self._details else {}
        return replies.json_line(content | details), bool(matches)
