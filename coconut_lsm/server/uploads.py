"""Receives a request: checks its URL and media type, and reads its body within the limits."""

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

# A browser sends these types to another origin only after a CORS preflight, which we never grant.
JSON = "application/json"
NPY = "application/x-npy"
LINES = "application/x-ndjson"
_ALIASES = {"application/octet-stream": NPY, "application/jsonl": LINES}


class Upload:
    """What a request's headers say about its body."""

    def __init__(self, headers: Mapping[str, str]) -> None:
        media = headers.get("content-type", "").partition(";")[0].strip().lower()
        self.media = _ALIASES.get(media, media)
        self.compressed = headers.get("content-encoding", "identity").lower() != "identity"
        self.max_bytes = 0  # The most bytes that `read_body` will hold.
        if self.media in (JSON, NPY, PACKED):
            most = limits.JSON_BYTES if self.media == JSON else limits.NPY_BYTES
            size_unknown = "transfer-encoding" in headers
            self.max_bytes = most if size_unknown else int(headers.get("content-length", 0))
            if self.max_bytes > most:
                raise too_large(most)

    def attach(self, scope: Scope) -> None:
        scope["coconut.upload"] = self


def _upload(request: Request) -> Upload:
    upload: Upload = request.scope["coconut.upload"]
    return upload


def require_media_type(request: Request, *types: str) -> str:
    """Return the body's media type. Raises Refusal unless it is one of `types`, uncompressed."""
    upload = _upload(request)
    if upload.media not in types:
        shown = inputs.shown(upload.media)
        raise Refusal(415, f"Content-Type is {shown}. Send {' or '.join(types)}.")
    if upload.compressed:
        raise Refusal(415, "Content-Encoding is not supported. Send the body uncompressed.")
    return upload.media


def check_url(request: Request, *known: str, repeatable: str = "") -> None:
    """Refuse what FastAPI would silently ignore: unknown or repeated options, and invalid UTF-8."""
    path = request.scope["raw_path"]
    query = request.scope["query_string"]
    try:
        unquote_to_bytes(path + b"?" + query).decode()
    except UnicodeDecodeError:
        raise InputError("the URL is not UTF-8. Percent-encode the UTF-8 of its text.") from None
    for name in request.query_params if query else ():
        if name not in known:
            if known:
                advice = f"It takes {', '.join(known)}."
            else:
                advice = "Put options in the body." if request.method == "POST" else "Leave it out."
            raise InputError(f"this request takes no {inputs.shown(name)} in its URL. {advice}")
        if name != repeatable and len(request.query_params.getlist(name)) > 1:
            raise InputError(f"{name} is in the URL more than once. Give it one value.")


def time_in_url(text: str | None) -> int | str | None:
    """Read a time from a URL: digits are an integer time, and other text is a date."""
    return int(text) if text is not None and re.fullmatch(r"-?[0-9]{1,19}", text) else text


async def read_body(request: Request) -> Body:
    """Read the whole body. Raises Refusal if it is too large, stalls or ends early."""
    max_bytes = _upload(request).max_bytes
    chunk, more = await _next_chunk(request)
    if len(chunk) > max_bytes:
        raise too_large(max_bytes)
    if not more:
        return chunk
    body = np.empty(max_bytes, np.uint8).data
    size = 0
    while True:
        if size + len(chunk) > max_bytes:
            raise too_large(max_bytes)
        body[size : size + len(chunk)] = chunk
        size += len(chunk)
        if not more:
            return body[:size]
        chunk, more = await _next_chunk(request)


async def body_chunks(request: Request, stopping: "asyncio.Future[None]") -> AsyncIterator[bytes]:
    """Yield the body as it arrives. Raises Refusal if it ends early, or once `stopping` is done."""
    more = True
    while more:
        if stopping.done():
            raise Refusal(503, "the service is stopping. Send the rest once it is back.")
        receiving = asyncio.ensure_future(_next_chunk(request))
        either: list[asyncio.Future[Any]] = [receiving, stopping]
        try:
            done, _ = await asyncio.wait(either, return_when="FIRST_COMPLETED")
        finally:
            receiving.cancel()
        if receiving in done:
            chunk, more = receiving.result()
            yield chunk


async def _next_chunk(request: Request) -> tuple[bytes, bool]:
    """Return the next chunk of the body, and whether more follow."""
    try:
        async with timeout(limits.STALL_SECONDS):
            message = await request.receive()
    except asyncio.TimeoutError:
        text = f"nothing arrived for {limits.STALL_SECONDS} seconds. Send again."
        raise Refusal(408, text) from None
    if message["type"] == "http.disconnect":
        raise Refusal(400, "the connection closed before the body ended.")
    return message.get("body", b""), message.get("more_body", False)


def too_large(most: int) -> Refusal:
    return Refusal(
        413, f"the body is over the limit of {most // limits.MIB} MiB. Send it in parts."
    )
