"""From the bytes of a body to checked values. Size and shape are judged before any is built."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from pydantic import ValidationError
from starlette.requests import Request

from .. import inputs, wire
from ..errors import InputError
from ..kernels.layout import Array
from ..wire import PACKED, Body
from . import limits, messages, uploads
from .messages import Message
from .replies import Refusal

_M = TypeVar("_M", bound=Message)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},:'))
_OF_A_CHANNEL = {
    *((field, "[0][0]") for field in ("series", "queries", "patterns")),
    *((field, "[0]") for field in ("values", "samples")),
}
_SCANNED_BYTES = 1 << 18
_HARMLESS_BYTES = 32 << 10  # whatever they hold, they pass no limit once they are valid


def at_most(most: int, count: int, what: str) -> None:
    if count > most:
        raise Refusal(413, f"the request has more than {most:,} {what}. Send it in parts.")


async def received(request: Request) -> tuple[Body, str]:
    """The body of a route that takes no options in its URL, and its media type."""
    media = uploads.accepted(request, uploads.JSON, PACKED)
    uploads.check_url(request)
    return await uploads.whole(request), media


def parsed(body: Body, media: str, message: type[_M]) -> _M:
    """From a packed body, the fields that were sent as arrays are views of it, and unchecked."""
    if media != PACKED:
        return from_json(bytes(body), message)
    newline = re.search(b"\n", body)
    if (end := newline.end() if newline else len(body)) > limits.JSON_BYTES:
        raise uploads.too_large(limits.JSON_BYTES)
    fields: _M = from_json(bytes(body[:end]), messages.packed(message))
    for name, array in wire.read_arrays(body[end:], vars(fields).pop("arrays")).items():
        _place(fields, name, array)
    for name, field in message.model_fields.items():
        if field.is_required() and getattr(fields, name) is None:
            raise InputError(f"{name}: field required.")
    return fields


def _place(fields: Message, name: str, array: Array) -> None:
    """`name` is a field; or a field, a slash and a key in it."""
    field, slash, key = name.partition("/")
    if field + slash not in fields.ARRAYS:
        known = ", ".join(known + "NAME" * known.endswith("/") for known in fields.ARRAYS)
        raise InputError(f"{inputs.shown(name)} cannot be an array. These can: {known or 'none'}.")
    holder = vars(fields)
    if slash:
        holder[field] = {} if holder[field] is None else holder[field]
        holder, field = holder[field], key
    if not isinstance(holder, dict) or holder.get(field) is not None:
        raise InputError(f"{inputs.shown(name)} is both in the JSON and an array. Give it once.")
    holder[field] = array


def from_npy(body: Body) -> Array:
    return wire.read_arrays(body, ["values"])["values"]


def from_json(text: bytes, message: type[_M]) -> _M:
    most_fields = limits.FIELDS + len(message.BY_NAME) * limits.RECORDINGS
    checked = message.BY_NAME or len(text) > _HARMLESS_BYTES
    count = _check_structure(text, most_fields) if checked else 0
    try:
        fields = message.model_validate_json(text.removeprefix(b"\xef\xbb\xbf"))
    except ValidationError as error:
        problems = error.errors(include_url=False, include_input=False)
    else:
        if message.BY_NAME and count > _distinct_fields(fields):
            raise InputError("the JSON repeats a name. Give each recording once, in one list.")
        return fields
    _check_structure(text, most_fields)
    first = problems[0]
    if first["type"] == "json_invalid":
        raise InputError(f"this is not JSON: {first['ctx']['error']}.")
    known = ", ".join(message.model_fields) or "none"
    if not first["loc"]:
        raise InputError(f"the JSON must be an object. Its fields are {known}.")
    if first["type"] == "extra_forbidden":
        raise InputError(f"{inputs.shown(first['loc'][0])} is not a field. These are: {known}.")
    raise InputError(explained(problems, message.BY_NAME[:1]))


def _distinct_fields(fields: Message) -> int:
    inner = sum(len(value) for value in vars(fields).values() if isinstance(value, dict))
    return len(fields.model_fields_set) + inner


def explained(problems: Sequence[Mapping[str, Any]], by_name: Sequence[str] = ()) -> str:
    """pydantic's account of the first bad field, from the alternatives that got furthest in it."""
    field = problems[0]["loc"][0]
    named = field in by_name and len(problems[0]["loc"]) > 1
    name = f"[{inputs.shown(problems[0]['loc'][1])}]" if named else ""
    places = [
        ("".join(f"[{step}]" for step in problem["loc"] if isinstance(step, int)), problem["msg"])
        for problem in problems
        if problem["loc"][0] == field
    ]
    deepest = max((place for place, _ in places), key=len)
    reasons = dict.fromkeys(why[0].lower() + why[1:] for place, why in places if place == deepest)
    said = f"{field}{name}{deepest}: {', or '.join(reasons)}."
    if field in ("series", "queries", "patterns") and deepest == "[0]" and "valid array" in said:
        said += " Put even one series in a list: [[1, 2, 3]]."
    if field == "samples" and not deepest and "valid array" in said:
        said += " Put even one sample in a list: [0.4]."
    if (field, deepest) in _OF_A_CHANNEL and "valid array" in said:
        example = "[[1, 2], [3, 4]]" if deepest == "[0]" else "[[[1, 2], [3, 4]]]"
        said += f" The index has several channels. Give each a list of its own: {example}."
    unknown = [p["loc"][0] for p in problems if p["type"] == "extra_forbidden"]
    return (
        f"{said} {unknown[0][:40]!r} is not a field." if unknown and field not in unknown else said
    )


def _check_structure(text: bytes, most_fields: int) -> int:
    """Count the punctuation outside strings: parsed, `[],` takes twenty times its size.

    Returns the number of fields, in all objects.
    """
    if b"\\" in text:
        text = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    depth = commas = colons = lists = 0
    quoted = False
    for start in range(0, len(text), _SCANNED_BYTES):
        pieces = text[start : start + _SCANNED_BYTES].translate(None, _NOT_STRUCTURE).split(b'"')
        marks = b"".join(pieces[quoted::2])
        quoted ^= len(pieces) % 2 == 0
        commas, colons = commas + marks.count(b","), colons + marks.count(b":")
        for mark in marks.translate(None, b",:"):
            opens = mark in b"[{"
            depth, lists = depth + (1 if opens else -1), lists + opens
            if depth > limits.DEPTH:
                raise InputError(f"the JSON is nested more than {limits.DEPTH} deep. Flatten it.")
            if depth < 0:
                return colons  # the parser stops here, and says why
        at_most(limits.VALUES, commas + 1, "JSON values")
        at_most(limits.ROWS, lists - most_fields, "rows and channels")  # fields are lists too
        if colons > most_fields:
            raise InputError(
                f"the JSON has more than {most_fields:,} fields. Send one object of lists."
            )
    return colons
