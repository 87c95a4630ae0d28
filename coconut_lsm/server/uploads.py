"""Receiving a request: its URL, its media type, and its bytes within a size and a time."""

import asyncio
import re
import sys
from collections.abc import AsyncIterator, Mapping
from typing import Any
from urllib.parse import unquote_to_bytes

import numpy as np
from starlette.requests import Request
from starlette.types import Scope

from .. import inputs
from ..errors import InputError
from ..wire import PACKED, Body
from . import limits
from .replies import Refusal

if sys.version_info >= (3, 11):
    from asyncio import timeout as timeout
else:
    from async_timeout import timeout as timeout

# A browser sends none of these to another origin without asking first, and we never agree.
JSON, NPY, LINES = "application/json", "application/x-npy", "application/x-ndjson"
_ALIASES = {"application/octet-stream": NPY, "application/jsonl": LINES}


class Upload:
    """What the headers say of a request's body."""

    def __init__(self, headers: Mapping[str, str]) -> None:
        media = headers.get("content-type", "").partition(";")[0].strip().lower()
        self.media = _ALIASES.get(media, media)
        self.compressed = headers.get("content-encoding", "identity").lower() != "identity"
        self.room = 0  # the most bytes that `whole` will hold
        if self.media in (JSON, NPY, PACKED):
            most = limits.JSON_BYTES if self.media == JSON else limits.NPY_BYTES
            unstated = "transfer-encoding" in headers
            self.room = most if unstated else int(headers.get("content-length", 0))
            if self.room > most:
                raise too_large(most)

    def attach(self, scope: Scope) -> None:
        scope["coconut.upload"] = self


def _upload(request: Request) -> Upload:
    upload: Upload = request.scope["coconut.upload"]
    return upload


def accepted(request: Request, *types: str) -> str:
    if (upload := _upload(request)).media not in types:
        shown = inputs.shown(upload.media)
        raise Refusal(415, f"Content-Type is {shown}. Send {' or '.join(types)}.")
    if upload.compressed:
        raise Refusal(415, "Content-Encoding is not supported. Send the body uncompressed.")
    return upload.media


def check_url(request: Request, *known: str, repeatable: str = "") -> None:
    """Refuse what would be lost in silence: an unknown or repeated option, or garbled text."""
    path, query = request.scope["raw_path"], request.scope["query_string"]
    try:
        unquote_to_bytes(path + b"?" + query).decode()
    except UnicodeDecodeError:
        raise InputError("the URL is not UTF-8. Percent-encode the UTF-8 of its text.") from None
    for name in request.query_params if query else ():
        if name not in known:
            other = "Put options in the body." if request.method == "POST" else "Leave it out."
            way = f"It takes {', '.join(known)}." if known else other
            raise InputError(f"this request takes no {inputs.shown(name)} in its URL. {way}")
        if name != repeatable and len(request.query_params.getlist(name)) > 1:
            raise InputError(f"{name} is in the URL more than once. Give it one value.")


def time_in_url(text: str | None) -> int | str | None:
    return int(text) if text is not None and re.fullmatch(r"-?[0-9]{1,19}", text) else text


async def whole(request: Request) -> Body:
    piece, more = await _next(request)
    if len(piece) > (room := _upload(request).room):
        raise too_large(room)
    if not more:
        return piece
    body, size = np.empty(room, np.uint8).data, 0
    while True:
        if size + len(piece) > room:
            raise too_large(room)
        body[size : size + len(piece)] = piece
        size += len(piece)
        if not more:
            return body[:size]
        piece, more = await _next(request)


async def pieces(request: Request, stopping: "asyncio.Future[None]") -> AsyncIterator[bytes]:
    """The body as it arrives. Raises Refusal if it ends early, or once `stopping` is done."""
    more = True
    while more:
        if stopping.done():
            raise Refusal(503, "the service is stopping. Send the rest once it is back.")
        receiving = asyncio.ensure_future(_next(request))
        either: list[asyncio.Future[Any]] = [receiving, stopping]
        try:
            done, _ = await asyncio.wait(either, return_when="FIRST_COMPLETED")
        finally:
            receiving.cancel()
        if receiving in done:
            piece, more = receiving.result()
            yield piece


async def _next(request: Request) -> tuple[bytes, bool]:
    """The next piece of the body, and whether more follow."""
    try:
        async with timeout(limits.STALL_SECONDS):
            message = await request.receive()
    except asyncio.TimeoutError:
        silence = f"nothing arrived for {limits.STALL_SECONDS} seconds. Send again."
        raise Refusal(408, silence) from None
    if message["type"] == "http.disconnect":
        raise Refusal(400, "the connection closed before the body ended.")
    return message.get("body", b""), message.get("more_body", False)


def too_large(most: int) -> Refusal:
    return Refusal(
        413, f"the body is over the limit of {most // limits.MIB} MiB. Send it in parts."
    )
