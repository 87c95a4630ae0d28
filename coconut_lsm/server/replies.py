"""What goes back: JSON or packed arrays, and a status and a message for each failure."""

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
        self.status, self.headers = status, headers


class TooLarge(InputError):
    """The reply would pass a limit. The client then asks for less at a time."""


def line(content: Any) -> bytes:
    """JSON, in which NaN is null."""
    try:
        return orjson.dumps(content, option=orjson.OPT_APPEND_NEWLINE)
    except TypeError:  # a stored label may hold a lone surrogate, which only an escape can carry
        plain = json.loads(json.dumps(content), parse_constant=lambda _: None)
        return json.dumps(plain, separators=(",", ":")).encode() + b"\n"


def reply(content: Any, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(line(content), status, headers, "application/json")


def wants_packed(request: Request) -> bool:
    return wire.PACKED in request.headers.get("accept", "")


def with_arrays(request: Request, fields: dict[str, Any], **arrays: Array) -> Response:
    if wants_packed(request):
        return Response(wire.pack(fields, arrays), media_type=wire.PACKED)
    return reply({name: listed(array) for name, array in arrays.items()} | fields)


def kind_of(error: CoconutError) -> str:
    """The nearest of its classes that a client knows."""
    known = ("TooLarge", "UnknownRecording", *errors.__all__)
    return next(kind.__name__ for kind in type(error).__mro__ if kind.__name__ in known)


def failure(error: CoconutError, **more: Any) -> Response:
    content = {"error": str(error), **more}
    if isinstance(error, Refusal):
        return reply(content, error.status, error.headers)
    headers = {wire.KIND_HEADER: kind_of(error)}
    if isinstance(error, UnknownRecording):
        return reply({"error": str(error).replace("recordings()", "GET /recordings")}, 404, headers)
    return reply(content, 422 if isinstance(error, InputError) else 503, headers)


def listed(values: Array) -> Any:
    """Dates as ISO text, with None for NaT; and anything else as it is."""
    if values.dtype.kind != "M":
        return values.tolist()
    texts = np.datetime_as_string(values, timezone="UTC").astype(object)
    texts[np.isnat(values)] = None
    return texts.tolist()


def column(found: Hits | list[Hits], name: str) -> Any:
    if isinstance(found, list):
        return [column(hits, name) for hits in found]
    values = getattr(found, name)
    return listed(np.full(found.ids.shape, None) if values is None else values)


def details(found: Hits | list[Hits]) -> dict[str, Any]:
    """What a client needs, beyond the columns, to make `Hits` again."""
    if isinstance(found, list):
        return details(found[0]) if found else {"stats": {}, "time_dtype": None}
    dtype = None if found.times is None else str(found.times.dtype)
    return {"stats": found.stats, "time_dtype": dtype}
