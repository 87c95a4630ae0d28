"""What all files share: a magic number, the format version, and checksummed JSON."""

import json
import struct
from typing import Any

from xxhash import xxh64_intdigest

from ..errors import CorruptionError, FormatVersionError

FORMAT_VERSION = 2

# The stamp has its own checksum, so that a flipped bit is never taken for a newer format.
_STAMP = struct.Struct("<8sI")
STAMP_BYTES = _STAMP.size + 4
_FRAME = struct.Struct("<QQ")


def damaged(path: str, what: str) -> CorruptionError:
    return CorruptionError(
        f"{path} {what}. Restore the index from a backup, or use `coconut-lsm repair` to copy "
        "what is intact into a new folder."
    )


def stamp(magic: bytes, version: int = FORMAT_VERSION) -> bytes:
    head = _STAMP.pack(magic, version)
    return head + struct.pack("<I", xxh64_intdigest(head) & 0xFFFFFFFF)


def check_stamp(data: Any, magic: bytes, path: str) -> int:
    """Returns the file's format version."""
    head = bytes(data[:STAMP_BYTES])
    version = int.from_bytes(head[8:12], "little")
    if head != stamp(magic, version):
        raise damaged(path, "does not begin as it should")
    if version > FORMAT_VERSION:
        raise FormatVersionError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade coconut_lsm."
        )
    return version


def frame(content: Any) -> bytes:
    """Dataclasses are written as objects."""
    body = json.dumps(content, separators=(",", ":"), default=vars).encode()
    return _FRAME.pack(len(body), xxh64_intdigest(body)) + body


def unframe(data: Any, start: int, path: str) -> tuple[Any, int]:
    """The JSON framed at `start`, and where it ends."""
    head = bytes(data[start : start + _FRAME.size]) if start < len(data) else b""
    if len(head) == _FRAME.size:
        size, checksum = _FRAME.unpack(head)
        end = start + _FRAME.size + size
        if end <= len(data) and xxh64_intdigest(body := data[end - size : end]) == checksum:
            return json.loads(bytes(body)), end
    raise damaged(path, "is damaged or cut short")
