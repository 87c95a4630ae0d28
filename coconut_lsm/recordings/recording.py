"""What the catalog knows of one recording, and how a log record says it."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

from .. import inputs
from ..errors import InputError
from .rate import Rate

_CLOCKED = b"\xff"  # no UTF-8 begins so
_RATE = struct.Struct("<dqq")


class Recording(NamedTuple):
    name: str
    size: int = 0  # the offset after its last sample
    dtype: str = ""
    rate: Rate | None = None
    dated: bool = False  # whether some samples were given a time each
    expired: int = 0  # with a rate: the samples from its anchor to this offset are gone

    @classmethod
    def stored(cls, fields: Sequence[Any]) -> "Recording":
        recording = cls(*fields)
        return recording._replace(rate=Rate(*recording.rate)) if recording.rate else recording


def label_of(name: str, rate: Rate | None) -> bytes:
    """Each chunk in a log has this, so that a log alone tells whose it is, and its times."""
    label = name.encode("utf-8", "surrogatepass")
    if rate and len(label := _CLOCKED + _RATE.pack(*rate) + label) > inputs.MAX_LABEL_BYTES:
        raise InputError(f"the name {inputs.shown(name)} is too long to have a rate. Shorten it.")
    return label


def from_label(label: bytes) -> tuple[str, Rate | None]:
    rate = Rate(*_RATE.unpack_from(label, 1)) if label.startswith(_CLOCKED) else None
    return label[1 + _RATE.size if rate else 0 :].decode("utf-8", "surrogatepass"), rate
