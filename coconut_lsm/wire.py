"""Private: what the service and its client share: above all, their binary bodies.

A packed body is one line of JSON, and then a .npy file for each name in its field `arrays`.
"""

import functools
import io
import ipaddress
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from . import inputs
from .errors import InputError
from .kernels.layout import Array

PACKED = "application/x-json-npy"
KIND_HEADER = "Coconut-Error"  # names the exception that a failure stands for
Body = bytes | memoryview

_HEADER_BYTES = 4096
_DATES = np.dtype("datetime64[ns]")


@functools.lru_cache(16)
def is_loopback(host: str) -> bool:
    """Names are not looked up: whoever owns one can point it here."""
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def pack(fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> bytes:
    parts: list[Any] = [json.dumps({**fields, "arrays": list(arrays)}).encode(), b"\n"]
    for array in arrays.values():
        parts += [_header(array.dtype.str, array.shape), array.ravel().view(np.uint8).data]
    return b"".join(parts)


def unpack(body: bytes) -> dict[str, Any]:
    """The fields of a reply, with its arrays among them."""
    end = body.index(b"\n")
    fields: dict[str, Any] = json.loads(body[:end])
    arrays = read_arrays(memoryview(body)[end + 1 :], fields.pop("arrays"))
    return fields | {name: array.copy() for name, array in arrays.items()}


def read_arrays(body: Body, names: Sequence[str]) -> dict[str, Array]:
    """Views of the .npy files that fill `body`. np.load would allocate whatever a header claims."""
    arrays, rest = {}, memoryview(body)
    if len(rest) and not names:
        raise InputError("bytes follow the line of JSON. Name each .npy file in its field arrays.")
    for place, name in enumerate(names):
        width = 2 if bytes(rest[6:7]) == b"\x01" else 4  # of the header's size, by its version
        start = min(8 + width + int.from_bytes(rest[8 : 8 + width], "little"), _HEADER_BYTES)
        shape, order, dtype = _described(bytes(rest[:start]))
        if dtype.kind not in "fiub" and not (dtype == _DATES and name.startswith("times")):
            shown = inputs.shown(str(dtype))
            raise InputError(f"the array holds {shown} values. Send real numbers.")
        size, rest = math.prod(shape) * dtype.itemsize, rest[start:]
        if len(rest) < size or (len(rest) > size and place == len(names) - 1):
            raise InputError(
                f"the .npy header promises {size:,} bytes, and {len(rest):,} follow. Send the "
                "whole file; with curl, use --data-binary."
            )
        array = np.ndarray(shape, dtype, rest[:size], order=order)
        arrays[name], rest = array if array.flags.aligned else array.copy(), rest[size:]
    return arrays


@functools.lru_cache(256)
def _header(dtype: str, shape: tuple[int, ...]) -> bytes:
    file = io.BytesIO()
    fields = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, fields)
    return file.getvalue()


@functools.lru_cache(256)  # parsing a header costs more than storing a row
def _described(header: bytes) -> tuple[tuple[int, ...], Any, np.dtype[Any]]:
    file = io.BytesIO(header)
    try:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(file)
    except Exception:  # NumPy lets through whatever parsing the header raises
        raise InputError("the body is not a .npy file. Write it with numpy.save.") from None
    sane = len(shape) <= 3 and all(type(side) is int and 0 <= side < 2**31 for side in shape)
    if not sane or (0 in shape and math.prod(filter(None, shape)) >= 2**31):
        raise InputError(
            f"the array has shape {inputs.shown(shape)}. Send one to three dimensions."
        )
    return shape, "F" if fortran else "C", dtype
