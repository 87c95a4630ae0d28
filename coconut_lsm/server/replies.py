"""What goes back: JSON for arrays and times, and a status and a message for each failure."""

import json
from typing import Any

import numpy as np
from starlette.responses import Response

from ..errors import CoconutError, InputError
from ..internal import UnknownRecording
from ..kernels.layout import Array


class Refusal(CoconutError):
    """A request that is not carried out, with its HTTP status."""

    def __init__(self, status: int, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.status, self.headers = status, headers


def reply(content: Any, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    # Escaping to ASCII also carries lone surrogates, which a stored label may hold.
    text = json.dumps(content, allow_nan=False, separators=(",", ":")) + "\n"
    return Response(text, status, headers, "application/json")


def failure(error: CoconutError, **more: Any) -> Response:
    content = {"error": str(error), **more}
    if isinstance(error, Refusal):
        return reply(content, error.status, error.headers)
    if isinstance(error, UnknownRecording):
        return reply({"error": str(error).replace("recordings()", "GET /recordings")}, 404)
    return reply(content, 422 if isinstance(error, InputError) else 503)


def times(values: Array) -> Any:
    """Integers as they are, and dates as ISO text, with None for NaT."""
    if values.dtype.kind != "M":
        return values.tolist()
    texts = np.datetime_as_string(values, timezone="UTC").astype(object)
    texts[np.isnat(values)] = None
    return texts.tolist()


def numbers(values: Array) -> Any:
    """With None for NaN, which JSON lacks."""
    cells = values.astype(object)
    cells[np.isnan(values)] = None
    return cells.tolist()
