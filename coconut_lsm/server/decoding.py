"""Parses the body of a request. Its size and shape are checked before any value is built."""

import codecs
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
Problems = Sequence[Mapping[str, Any]]  # As pydantic's ValidationError.errors() returns them.

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},:'))
# The places at which an index of several channels expects a list, and one of a single channel has a
# number. Each is a field and a position in it.
_CHANNEL_PLACES = {
    *((field, "[0][0]") for field in messages.SERIES_FIELDS),
    *((field, "[0]") for field in ("values", "samples")),
}
_SCAN_CHUNK_BYTES = 1 << 18
_HARMLESS_BYTES = 32 << 10  # A valid body of this size cannot exceed any limit.


def require_at_most(most: int, count: int, what: str) -> None:
    if count > most:
        raise Refusal(413, f"the request has more than {most:,} {what}. Send it in parts.")


async def receive_body(request: Request) -> tuple[Body, str]:
    """Return the body and its media type, for a route that takes no options in its URL."""
    media = uploads.require_media_type(request, uploads.JSON, PACKED)
    uploads.check_url(request)
    return await uploads.read_body(request), media


def parse_body(body: Body, media: str, message: type[_M]) -> _M:
    """Parse a JSON or packed body. Fields that come as arrays are unchecked views of the body."""
    if media != PACKED:
        return from_json(bytes(body), message)
    newline = re.search(b"\n", body)
    end = newline.end() if newline else len(body)
    if end > limits.JSON_BYTES:
        raise uploads.too_large(limits.JSON_BYTES)
    fields: _M = from_json(bytes(body[:end]), messages.packed_form(message))
    for name, array in wire.read_arrays(body[end:], vars(fields).pop("arrays")).items():
        _set_array(fields, name, array)
    for name, field in message.model_fields.items():
        if field.is_required() and getattr(fields, name) is None:
            raise InputError(f"{name}: field required.")
    return fields


def _set_array(fields: Message, name: str, array: Array) -> None:
    """Store an array under `name`, which is a field such as "ids", or an entry, "samples/web-1"."""
    field, slash, key = name.partition("/")
    if field + slash not in fields.ARRAYS:
        known = ", ".join(one.replace("/", "/NAME") for one in fields.ARRAYS)
        raise InputError(f"{inputs.shown(name)} cannot be an array. These can: {known or 'none'}.")
    holder = vars(fields)
    if slash:
        if holder[field] is None:
            holder[field] = {}
        holder, field = holder[field], key
    if not isinstance(holder, dict) or holder.get(field) is not None:
        raise InputError(f"{inputs.shown(name)} is both in the JSON and an array. Give it once.")
    holder[field] = array


def from_npy(body: Body) -> Array:
    return wire.read_arrays(body, ["values"])["values"]


def from_json(text: bytes, message: type[_M]) -> _M:
    """Parse JSON as a message. Raises InputError, or Refusal if it is too large."""
    most_fields = message.most_fields()
    field_count = 0
    if message.BY_NAME or len(text) > _HARMLESS_BYTES:
        field_count = _check_structure(text, most_fields)
    try:
        fields = message.model_validate_json(text.removeprefix(codecs.BOM_UTF8))
    except ValidationError as error:
        problems = error.errors(include_url=False, include_input=False)
    else:
        if message.BY_NAME and field_count > _count_distinct_fields(fields):
            raise InputError("the JSON repeats a name. Give each recording once, in one list.")
        return fields
    _check_structure(text, most_fields)  # Its errors say more than pydantic's.
    raise _invalid_json_error(problems, message)


def _invalid_json_error(problems: Problems, message: type[Message]) -> InputError:
    first = problems[0]
    if first["type"] == "json_invalid":
        return InputError(f"this is not JSON: {first['ctx']['error']}.")
    known = ", ".join(message.model_fields) or "none"
    if not first["loc"]:
        return InputError(f"the JSON must be an object. Its fields are {known}.")
    if first["type"] == "extra_forbidden":
        return InputError(f"{inputs.shown(first['loc'][0])} is not a field. These are: {known}.")
    return InputError(describe_problems(problems, message.BY_NAME[:1]))


def _count_distinct_fields(fields: Message) -> int:
    inner = sum(len(value) for value in vars(fields).values() if isinstance(value, dict))
    return len(fields.model_fields_set) + inner


def describe_problems(problems: Problems, by_name: Sequence[str] = ()) -> str:
    """Turn pydantic's problems into one message about the first bad field.

    If the field allows several types, pydantic reports a problem for each. The message keeps those
    that lie deepest in the value. `by_name` lists the fields that map names to values.
    """
    field, *path = problems[0]["loc"]
    name = f"[{inputs.shown(path[0])}]" if field in by_name and path else ""
    places = [
        ("".join(f"[{step}]" for step in problem["loc"] if isinstance(step, int)), problem["msg"])
        for problem in problems
        if problem["loc"][0] == field
    ]
    deepest = max((place for place, _ in places), key=len)
    reasons = dict.fromkeys(why[0].lower() + why[1:] for place, why in places if place == deepest)
    text = f"{field}{name}{deepest}: {', or '.join(reasons)}."
    if "valid array" in text:
        text += _advice_on_missing_list(field, deepest)
    unknown = [problem["loc"][0] for problem in problems if problem["type"] == "extra_forbidden"]
    if unknown and field not in unknown:
        text += f" {unknown[0][:40]!r} is not a field."
    return text


def _advice_on_missing_list(field: str, place: str) -> str:
    """Return a sentence to append when a list was expected at this place, or else ""."""
    if field in messages.SERIES_FIELDS and place == "[0]":
        return " Put even one series in a list: [[1, 2, 3]]."
    if field == "samples" and not place:
        return " Put even one sample in a list: [0.4]."
    if (field, place) in _CHANNEL_PLACES:
        example = "[[1, 2], [3, 4]]" if place == "[0]" else "[[[1, 2], [3, 4]]]"
        return f" The index has several channels. Give each a list of its own: {example}."
    return ""


def _check_structure(text: bytes, most_fields: int) -> int:
    """Check JSON against the limits without parsing it, and count the fields in all its objects.

    Parsing first would be unsafe, since `[],` takes twenty times its size in memory. This counts
    the punctuation that lies outside strings.
    """
    if b"\\" in text:
        text = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    depth = commas = colons = lists = 0
    in_string = False
    for start in range(0, len(text), _SCAN_CHUNK_BYTES):
        chunk = text[start : start + _SCAN_CHUNK_BYTES].translate(None, _NOT_STRUCTURE)
        between_quotes = chunk.split(b'"')  # These lie inside and outside strings by turns.
        punctuation = b"".join(between_quotes[int(in_string) :: 2])
        in_string ^= len(between_quotes) % 2 == 0
        commas += punctuation.count(b",")
        colons += punctuation.count(b":")
        for bracket in punctuation.translate(None, b",:"):
            if bracket in b"[{":
                depth += 1
                lists += 1
            else:
                depth -= 1
            if depth > limits.DEPTH:
                raise InputError(f"the JSON is nested more than {limits.DEPTH} deep. Flatten it.")
            if depth < 0:
                return colons  # The parser will stop at this bracket, and report it.
        require_at_most(limits.VALUES, commas + 1, "JSON values")
        # Each field may be a list too, and that list is not a row.
        require_at_most(limits.ROWS, lists - most_fields, "rows and channels")
        if colons > most_fields:
            raise InputError(
                f"the JSON has more than {most_fields:,} fields. Send one object of lists."
            )
    return colons
