"""Private: the binary bodies of the HTTP service, and other code that it shares with its client.

A packed body is one line of JSON, followed by a .npy file for each name in the field `arrays`.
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
from .columns import BY_NAME
from .errors import InputError
from .kernels.layout import Array

PACKED = "application/x-json-npy"
KIND_HEADER = "Coconut-Error"  # This header names the exception that the client should raise.
Body = bytes | memoryview

_MAX_HEADER_BYTES = 4096
_MAX_DIMENSIONS = 3
_SIDE_LIMIT = 2**31
_DATES = np.dtype("datetime64[ns]")


@functools.lru_cache(16)
def is_loopback(host: str) -> bool:
    """Tell whether a host is "localhost" or a loopback address.

    Other names are not resolved, because the owner of any name can point it at loopback.
    """
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def split_columns(shown: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Array]]:
    """Divide the columns of some rows into JSON fields, for text, and arrays, for the others."""
    fields = {name: values for name, values in shown.items() if BY_NAME[name].is_text}
    arrays = {name: values for name, values in shown.items() if name not in fields}
    return fields, arrays


def pack(fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> bytes:
    parts: list[Any] = [json.dumps({**fields, "arrays": list(arrays)}).encode(), b"\n"]
    for array in arrays.values():
        parts += [_npy_header(array.dtype.str, array.shape), array.ravel().view(np.uint8).data]
    return b"".join(parts)


def unpack(body: bytes) -> dict[str, Any]:
    """Return the fields of a packed reply, together with a copy of each of its arrays."""
    end = body.index(b"\n")
    fields: dict[str, Any] = json.loads(body[:end])
    arrays = read_arrays(memoryview(body)[end + 1 :], fields.pop("arrays"))
    return fields | {name: array.copy() for name, array in arrays.items()}


def read_arrays(body: Body, names: Sequence[str]) -> dict[str, Array]:
    """Return the arrays of the .npy files that make up `body`, as views where alignment allows.

    This does not use np.load, which would allocate as much memory as a header claims.
    """
    arrays = {}
    rest = memoryview(body)
    if len(rest) and not names:
        raise InputError("bytes follow the line of JSON. Name each .npy file in its field arrays.")
    for place, name in enumerate(names):
        # After 6 bytes of magic and 2 of version comes the header's size, in 2 or 4 bytes.
        width = 2 if bytes(rest[6:7]) == b"\x01" else 4
        start = min(8 + width + int.from_bytes(rest[8 : 8 + width], "little"), _MAX_HEADER_BYTES)
        shape, order, dtype = _parse_npy_header(bytes(rest[:start]))
        if dtype.kind not in "fiub" and not (dtype == _DATES and name.startswith("times")):
            shown = inputs.shown(str(dtype))
            raise InputError(f"the array holds {shown} values. Send real numbers.")
        size = math.prod(shape) * dtype.itemsize
        rest = rest[start:]
        if len(rest) < size or (len(rest) > size and place == len(names) - 1):
            raise InputError(
                f"the .npy header promises {size:,} bytes, and {len(rest):,} follow. Send the "
                "whole file; with curl, use --data-binary."
            )
        array = np.ndarray(shape, dtype, rest[:size], order=order)
        arrays[name] = array if array.flags.aligned else array.copy()
        rest = rest[size:]
    return arrays


@functools.lru_cache(256)
def _npy_header(dtype: str, shape: tuple[int, ...]) -> bytes:
    file = io.BytesIO()
    fields = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, fields)
    return file.getvalue()


@functools.lru_cache(256)  # Parsing a header takes longer than storing a row.
def _parse_npy_header(header: bytes) -> tuple[tuple[int, ...], Any, np.dtype[Any]]:
    """Return the shape, the memory order and the dtype that a header gives."""
    file = io.BytesIO(header)
    try:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
    except Exception:  # NumPy passes on any exception that parsing the header raises.
        raise InputError("the body is not a .npy file. Write it with numpy.save.") from None
    if not _is_acceptable_shape(shape):
        raise InputError(
            f"the array has shape {inputs.shown(shape)}. Send one to three dimensions."
        )
    return shape, "F" if fortran else "C", dtype


def _is_acceptable_shape(shape: tuple[int, ...]) -> bool:
    if len(shape) > _MAX_DIMENSIONS:
        return False
    if not all(type(side) is int and 0 <= side < _SIDE_LIMIT for side in shape):
        return False
    # An empty array takes no bytes, so the size of the body does not limit its other sides.
    return 0 not in shape or math.prod(filter(None, shape)) < _SIDE_LIMIT
