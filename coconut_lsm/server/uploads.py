"""Receiving a request: its URL, its media type, and its bytes within a size and a time."""

import asyncio
from collections.abc import AsyncIterator
from typing import Any
from urllib.parse import unquote_to_bytes

import numpy as np
from starlette.datastructures import Headers
from starlette.requests import Request

from .. import inputs
from ..errors import InputError
from ..kernels.layout import Array
from . import limits
from .replies import Refusal

# A browser sends none of these to another origin without asking first, and we never agree.
JSON, NPY, LINES = "application/json", "application/x-npy", "application/x-ndjson"
_ALIASES = {"application/octet-stream": NPY, "application/jsonl": LINES}
_MOST_BYTES = {JSON: limits.JSON_BYTES, NPY: limits.NPY_BYTES}


def media_type(headers: Headers) -> str:
    media = headers.get("content-type", "").partition(";")[0].strip().lower()
    return _ALIASES.get(media, media)


def accepted(request: Request, *types: str) -> str:
    if (media := media_type(request.headers)) not in types:
        raise Refusal(415, f"Content-Type is {inputs.shown(media)}. Send {' or '.join(types)}.")
    if request.headers.get("content-encoding", "identity").lower() != "identity":
        raise Refusal(415, "Content-Encoding is not supported. Send the body uncompressed.")
    return media


def check_url(request: Request, *known: str) -> None:
    """Refuse what would be lost in silence: an unknown or repeated option, or garbled text."""
    try:
        unquote_to_bytes(request.scope["raw_path"] + b"?" + request.scope["query_string"]).decode()
    except UnicodeDecodeError:
        raise InputError("the URL is not UTF-8. Percent-encode the UTF-8 of its text.") from None
    for name in request.query_params:
        if name not in known:
            other = "Put options in the body." if request.method == "POST" else "Leave it out."
            way = f"It takes {', '.join(known)}." if known else other
            raise InputError(f"this request takes no {inputs.shown(name)} in its URL. {way}")
        if len(request.query_params.getlist(name)) > 1:
            raise InputError(f"{name} is in the URL more than once. Give it one value.")


def room(headers: Headers) -> int:
    """The most bytes that `whole` will hold for this request."""
    if (most := _MOST_BYTES.get(media_type(headers))) is None:
        return 0
    size = most if "transfer-encoding" in headers else int(headers.get("content-length", 0))
    if size > most:
        raise _too_large(most)
    return size


async def whole(request: Request) -> Array:
    body, size = np.empty(room(request.headers), np.uint8), 0
    async for piece in pieces(request):
        if size + len(piece) > len(body):
            raise _too_large(len(body))
        body.data[size : size + len(piece)] = piece
        size += len(piece)
    return body[:size]


async def pieces(
    request: Request, stopping: "asyncio.Future[None] | None" = None
) -> AsyncIterator[bytes]:
    """The body as it arrives. Raises Refusal if it ends early, or once `stopping` is done."""
    others: list[asyncio.Future[Any]] = [stopping] if stopping else []
    more = True
    while more:
        if stopping and stopping.done():
            raise Refusal(503, "the service is stopping. Send the rest once it is back.")
        receiving = asyncio.ensure_future(request.receive())
        try:
            done, _ = await asyncio.wait(
                [receiving, *others], timeout=limits.STALL_SECONDS, return_when="FIRST_COMPLETED"
            )
        finally:
            receiving.cancel()
        if not done:
            raise Refusal(408, f"nothing arrived for {limits.STALL_SECONDS} seconds. Send again.")
        if receiving in done:
            if (message := receiving.result())["type"] == "http.disconnect":
                raise Refusal(400, "the connection closed before the body ended.")
            more = message.get("more_body", False)
            yield message.get("body", b"")


def _too_large(most: int) -> Refusal:
    return Refusal(
        413, f"the body is over the limit of {most // limits.MIB} MiB. Send it in parts."
    )
