"""Builds replies: JSON or packed arrays, and a status and a message for each error."""

import json
from typing import Any

import numpy as np
import orjson
from starlette.requests import Request
from starlette.responses import Response

from .. import Hits, errors, wire
from ..errors import CoconutError, InputError
from ..internal import UnknownRecording
from ..kernels.layout import Array


class Refusal(CoconutError):
    """A request that is not carried out, with its HTTP status."""

    def __init__(self, status: int, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers


class TooLarge(InputError):
    """The reply would exceed a limit. The client then asks for less at a time."""


def json_line(content: Any) -> bytes:
    """Encode one line of JSON. NaN becomes null."""
    try:
        return orjson.dumps(content, option=orjson.OPT_APPEND_NEWLINE)
    except TypeError:  # orjson refuses a lone surrogate in a stored label, and json escapes it.
        plain = json.loads(json.dumps(content), parse_constant=lambda _: None)
        return json.dumps(plain, separators=(",", ":")).encode() + b"\n"


def reply(content: Any, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(json_line(content), status, headers, "application/json")


def wants_packed(request: Request) -> bool:
    return wire.PACKED in request.headers.get("accept", "")


def with_arrays(request: Request, fields: dict[str, Any], **arrays: Array) -> Response:
    """Reply with a packed body if the caller accepts one, and otherwise with JSON."""
    if wants_packed(request):
        return Response(wire.pack(fields, arrays), media_type=wire.PACKED)
    return reply({name: to_json_list(array) for name, array in arrays.items()} | fields)


def error_kind(error: CoconutError) -> str:
    """Name the error's most specific class that the client knows."""
    known = ("TooLarge", "UnknownRecording", *errors.__all__)
    return next(kind.__name__ for kind in type(error).__mro__ if kind.__name__ in known)


def error_reply(error: CoconutError, **extra: Any) -> Response:
    content = {"error": str(error), **extra}
    if isinstance(error, Refusal):
        return reply(content, error.status, error.headers)
    headers = {wire.KIND_HEADER: error_kind(error)}
    if isinstance(error, UnknownRecording):
        return reply({"error": str(error).replace("recordings()", "GET /recordings")}, 404, headers)
    return reply(content, 422 if isinstance(error, InputError) else 503, headers)


def to_json_list(values: Array) -> Any:
    """Convert an array to lists. Dates become ISO text, and NaT becomes None."""
    if values.dtype.kind != "M":
        return values.tolist()
    texts = np.datetime_as_string(values, timezone="UTC").astype(object)
    texts[np.isnat(values)] = None
    return texts.tolist()


def hit_column(found: Hits | list[Hits], name: str) -> Any:
    """Convert one column of hits to lists. A column that the hits lack is filled with None."""
    if isinstance(found, list):
        return [hit_column(hits, name) for hits in found]
    values = getattr(found, name)
    return to_json_list(np.full(found.ids.shape, None) if values is None else values)


def hit_details(found: Hits | list[Hits]) -> dict[str, Any]:
    """Return what a client needs, apart from the columns, to rebuild `Hits`."""
    if isinstance(found, list):
        return hit_details(found[0]) if found else {"stats": {}, "time_dtype": None}
    dtype = None if found.times is None else str(found.times.dtype)
    return {"stats": found.stats, "time_dtype": dtype}
