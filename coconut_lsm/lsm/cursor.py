"""A cursor records how far a watch has come. Users keep it as text."""

import base64
import struct
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..kernels.layout import OFFSET_BITS, OFFSET_MASK, Array
from .history import History

_FORMAT = 1
_HEAD = struct.Struct("<B16s8sQ")  # the format, identity, epoch and sequence number
_CHECK_BYTES = 4
_MOST_TABLE_BYTES = 16 << (63 - OFFSET_BITS)  # for as many recordings as there can be
_START_AFRESH = "To start from now, use no cursor."

NO_FRONTIERS = np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class Cursor:
    identity: str
    epoch: str
    sequence: int  # the sequence number of the first write that the watch has not seen
    frontiers: Array  # for each recording, the id of its first unsearched window; ascending

    @classmethod
    def at(cls, history: History, sequence: int, frontiers: Array = NO_FRONTIERS) -> "Cursor":
        return cls(history.identity, history.epoch_before(sequence), sequence, frontiers)

    def require_within(self, history: History, path: str) -> None:
        """Raise InputError unless this cursor marks a place in the history of this index."""
        if self.identity != history.identity:
            raise InputError(
                f"the cursor is from another index than {path}. A repaired or rebuilt index "
                f"counts as another. {_START_AFRESH}"
            )
        if not history.includes(self.sequence, self.epoch):
            raise InputError(
                f"the cursor covers writes that {path} does not have: it is a backup from before "
                f"them, or lost them in a power cut with sync=False. {_START_AFRESH}"
            )

    def text(self) -> str:
        tokens = bytes.fromhex(self.identity), bytes.fromhex(self.epoch)
        data = _HEAD.pack(_FORMAT, *tokens, self.sequence) + _packed(self.frontiers)
        return _encoded(data + _check(data))

    @classmethod
    def parsed(cls, given: Any) -> "Cursor":
        if not isinstance(given, str):
            raise InputError(
                f"the cursor must be text, as a watch gives it, not {inputs.shown(given)}."
            )
        try:
            return cls._of_text(given.strip())
        except (ValueError, zlib.error, struct.error):
            raise InputError(
                f"the cursor {inputs.shown(given)} is malformed: it was cut short or changed, or "
                f"is not a cursor at all. Pass the whole text that a watch gave. {_START_AFRESH}"
            ) from None

    @classmethod
    def _of_text(cls, text: str) -> "Cursor":
        whole = base64.urlsafe_b64decode(text + "==")
        data = whole[:-_CHECK_BYTES]
        format_, identity, epoch, sequence = _HEAD.unpack_from(data)
        if format_ != _FORMAT or _encoded(data + _check(data)) != text:
            raise ValueError
        return cls(identity.hex(), epoch.hex(), sequence, _unpacked(data[_HEAD.size :]))


def _encoded(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def _check(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECK_BYTES, "little")


def _packed(frontiers: Array) -> bytes:
    """Compress the frontiers. Grouping bytes by significance puts equal ones side by side."""
    if not len(frontiers):
        return b""
    table = np.stack([np.diff(frontiers >> OFFSET_BITS, prepend=0), frontiers & OFFSET_MASK], 1)
    return zlib.compress(table.view(np.uint8).T.tobytes())


def _unpacked(data: bytes) -> Array:
    if not data:
        return NO_FRONTIERS
    stream = zlib.decompressobj()
    planes = np.frombuffer(stream.decompress(data, _MOST_TABLE_BYTES), np.uint8).reshape(16, -1)
    steps, offsets = np.ascontiguousarray(planes.T).view(np.int64).T
    frontiers = np.cumsum(steps) << OFFSET_BITS | offsets
    if not stream.eof or (np.diff(frontiers >> OFFSET_BITS, prepend=-1) <= 0).any():
        raise ValueError
    return np.asarray(frontiers)
