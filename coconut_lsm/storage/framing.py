"""The two structures that all files of an index share.

A stamp begins each file, and holds its magic number and format version. A frame is JSON with its
size and checksum.
"""

import json
import struct
from typing import Any

from xxhash import xxh64_intdigest

from ..errors import CorruptionError, FormatVersionError

FORMAT_VERSION = 3

# The stamp has its own checksum, so that a flipped bit is never mistaken for a newer format.
_STAMP = struct.Struct("<8sI")
STAMP_BYTES = _STAMP.size + 4
_FRAME = struct.Struct("<QQ")  # The size and the checksum of the JSON.


def damaged(path: str, fault: str) -> CorruptionError:
    """Return the error for a damaged file. `fault` continues a sentence, such as "is missing"."""
    return CorruptionError(
        f"{path} {fault}. Restore the index from a backup, or use `coconut-lsm repair` to copy "
        "what is intact into a new folder."
    )


def stamp(magic: bytes, version: int = FORMAT_VERSION) -> bytes:
    head = _STAMP.pack(magic, version)
    return head + struct.pack("<I", xxh64_intdigest(head) & 0xFFFFFFFF)


def check_stamp(data: Any, magic: bytes, path: str) -> int:
    """Check the stamp at the start of a file's bytes, and return its format version."""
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
    """Return the frame of some content. A dataclass becomes a JSON object."""
    body = json.dumps(content, separators=(",", ":"), default=vars).encode()
    return _FRAME.pack(len(body), xxh64_intdigest(body)) + body


def unframe(data: Any, start: int, path: str) -> tuple[Any, int]:
    """Return the content of the frame at `start`, and the offset after that frame."""
    head = bytes(data[start : start + _FRAME.size]) if start < len(data) else b""
    if len(head) == _FRAME.size:
        size, checksum = _FRAME.unpack(head)
        end = start + _FRAME.size + size
        if end <= len(data):
            body = data[end - size : end]
            if xxh64_intdigest(body) == checksum:
                return json.loads(bytes(body)), end
    raise damaged(path, "is damaged or cut short")
