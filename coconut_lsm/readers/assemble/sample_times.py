"""Work out the times of samples, in whole nanoseconds since 1970."""

import numpy as np

from ... import timestamps
from ...errors import InputError


def nanoseconds(time: np.datetime64 | None) -> int:
    """Convert a `datetime64[ns]` to an integer. The time must not be None."""
    assert time is not None
    return int(time.astype(np.int64))


def sample_time(start: int, offset: int, rate: float) -> np.datetime64:
    """Return the time of sample `offset`, if sample 0 is at `start` nanoseconds."""
    time = start + timestamps.elapsed(int(offset), rate)
    if abs(time) >= 2**63:
        raise InputError(
            f"at {rate:g} Hz, sample {offset:,} falls outside the years 1678 to 2261. "
            "Check the rate and the start."
        )
    return np.datetime64(time, "ns")


def name_at(name: str, time: np.datetime64) -> str:
    """Name a recording that starts at `time` because its samples cannot continue recording `name`.

    The time is spelled as ObsPy spells it, as in "CH.DAVOX..HHZ@2024-01-01T00:00:00.000000Z".
    """
    return f"{name}@{np.datetime_as_string(time, 'us')}Z"
