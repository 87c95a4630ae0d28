"""The catalog's entry for one recording, and the label that identifies it in a log record."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

from .. import inputs
from ..errors import InputError
from .rate import Rate

_RATE_PREFIX = b"\xff"  # No UTF-8 text begins with this byte.
_RATE = struct.Struct("<dqq")


class Recording(NamedTuple):
    """What is known about a recording. The manifest stores these fields in this order."""

    name: str
    size: int = 0  # the offset after its last sample
    dtype: str = ""
    rate: Rate | None = None
    has_sample_times: bool = False  # whether some samples were given their own timestamps
    expired: int = 0  # With a rate, the samples from its anchor up to this offset have expired.

    @classmethod
    def from_stored(cls, fields: Sequence[Any]) -> "Recording":
        recording = cls(*fields)
        return recording._replace(rate=Rate(*recording.rate)) if recording.rate else recording


def encode_label(name: str, rate: Rate | None) -> bytes:
    """Return the label for a chunk in a log.

    The label holds the name and the rate, so that the log alone shows the recording and the times
    of each chunk.
    """
    label = name.encode("utf-8", "surrogatepass")
    if rate:
        label = _RATE_PREFIX + _RATE.pack(*rate) + label
        if len(label) > inputs.MAX_LABEL_BYTES:
            raise InputError(
                f"the name {inputs.shown(name)} is too long to have a rate. Shorten it."
            )
    return label


def decode_label(label: bytes) -> tuple[str, Rate | None]:
    """Return the name and the rate that `encode_label` was given."""
    rate = None
    if label.startswith(_RATE_PREFIX):
        rate = Rate(*_RATE.unpack_from(label, 1))
        label = label[1 + _RATE.size :]
    return label.decode("utf-8", "surrogatepass"), rate
