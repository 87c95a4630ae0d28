"""The times of samples, and temporary files in which batches wait to be put in order."""

import numpy as np

from ... import timestamps
from ...errors import InputError


def nanoseconds(time: np.datetime64 | None) -> int:
    assert time is not None
    return int(time.astype(np.int64))


def sample_time(start: int, offset: int, rate: float) -> np.datetime64:
    """The time of the sample that comes `offset` after the one at `start` nanoseconds."""
    time = start + timestamps.elapsed(int(offset), rate)
    if abs(time) >= 2**63:
        raise InputError(
            f"at {rate:g} Hz, sample {offset:,} falls outside the years 1678 to 2261. "
            "Check the rate and the start."
        )
    return np.datetime64(time, "ns")


def name_at(name: str, time: np.datetime64) -> str:
    """Name a recording that cannot continue `name`, with the time as ObsPy spells it."""
    return f"{name}@{np.datetime_as_string(time, 'us')}Z"
