"""From the bytes of a body to checked values. Size and shape are judged before any is built."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from pydantic import ValidationError

from .. import inputs
from ..errors import InputError
from ..kernels.layout import Array
from . import limits
from .messages import Message
from .replies import Refusal

_M = TypeVar("_M", bound=Message)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},:'))
_OF_A_CHANNEL = {("series", "[0][0]"), ("queries", "[0][0]"), ("values", "[0]"), ("samples", "[0]")}
_NPY_HEADER_BYTES = 4096
_SCANNED_BYTES = 1 << 18


def at_most(most: int, count: int, what: str) -> None:
    if count > most:
        raise Refusal(413, f"the request has more than {most:,} {what}. Send it in parts.")


def from_json(text: bytes, message: type[_M]) -> _M:
    _check_structure(text)
    try:
        return message.model_validate_json(text.removeprefix(b"\xef\xbb\xbf"))
    except ValidationError as error:
        problems = error.errors(include_url=False, include_input=False)
    first = problems[0]
    if first["type"] == "json_invalid":
        raise InputError(f"this is not JSON: {first['ctx']['error']}.")
    fields = ", ".join(message.model_fields)
    if not first["loc"]:
        raise InputError(f"the JSON must be an object. Its fields are {fields}.")
    if first["type"] == "extra_forbidden":
        raise InputError(f"{inputs.shown(first['loc'][0])} is not a field. These are: {fields}.")
    raise InputError(explained(problems))


def explained(problems: Sequence[Mapping[str, Any]]) -> str:
    """pydantic's account of the first bad field, from the alternatives that got furthest in it."""
    field = problems[0]["loc"][0]
    places = [
        ("".join(f"[{step}]" for step in problem["loc"] if isinstance(step, int)), problem["msg"])
        for problem in problems
        if problem["loc"][0] == field
    ]
    deepest = max((place for place, _ in places), key=len)
    reasons = dict.fromkeys(why[0].lower() + why[1:] for place, why in places if place == deepest)
    said = f"{field}{deepest}: {', or '.join(reasons)}."
    if field in ("series", "queries") and deepest == "[0]" and "valid array" in said:
        said += " Put even one series in a list: [[1, 2, 3]]."
    if (field, deepest) in _OF_A_CHANNEL and "valid array" in said:
        example = "[[1, 2], [3, 4]]" if deepest == "[0]" else "[[[1, 2], [3, 4]]]"
        said += f" The index has several channels. Give each a list of its own: {example}."
    unknown = [p["loc"][0] for p in problems if p["type"] == "extra_forbidden"]
    return (
        f"{said} {unknown[0][:40]!r} is not a field." if unknown and field not in unknown else said
    )


def _check_structure(text: bytes) -> None:
    """Count the punctuation outside strings: parsed, `[],` takes twenty times its size."""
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
                return  # the parser stops here, and says why
        at_most(limits.VALUES, commas + 1, "JSON values")
        at_most(limits.ROWS, lists - limits.FIELDS, "rows and channels")  # fields are lists too
        if colons > limits.FIELDS:
            raise InputError(
                f"the JSON has more than {limits.FIELDS} fields. Send one object of lists."
            )


def from_npy(body: Array) -> Array:
    """A view of the body. np.load would allocate whatever the header claims."""
    head = io.BytesIO(body[:_NPY_HEADER_BYTES].tobytes())
    try:
        old = np.lib.format.read_magic(head) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(head)
    except Exception:  # NumPy lets through whatever parsing the header raises
        raise InputError("the body is not a .npy file. Write it with numpy.save.") from None
    if dtype.kind not in "fiub":
        raise InputError(f"the array holds {inputs.shown(str(dtype))} values. Send real numbers.")
    data = body[head.tell() :]
    sane = len(shape) <= 3 and all(type(side) is int and 0 <= side < 2**31 for side in shape)
    if not sane or (0 in shape and math.prod(filter(None, shape)) >= 2**31):
        raise InputError(
            f"the array has shape {inputs.shown(shape)}. Send one to three dimensions."
        )
    if len(data) != (size := math.prod(shape) * dtype.itemsize):
        raise InputError(
            f"the .npy header promises {size:,} bytes, and {len(data):,} follow. Send the whole "
            "file; with curl, use --data-binary."
        )
    values = data.view(dtype) if size else np.empty(0, "u1")
    array: Array = np.require(values.reshape(shape, order="F" if fortran else "C"), None, "A")
    return array
