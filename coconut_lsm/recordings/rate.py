"""Converts between offsets and times, for a recording that has a sample rate."""

from typing import Any, NamedTuple

from .. import timestamps


class Rate(NamedTuple):
    """A sample rate, with the time `start` of the sample at the offset `anchor`.

    Samples before the anchor have no time. Times are nanoseconds since 1970, and are computed in
    integers so that they never drift.
    """

    hertz: float
    start: int
    anchor: int

    def time_of(self, offsets: Any) -> Any:
        """Return the time of one offset, or the times of an int64 array of offsets."""
        return self.start + timestamps.elapsed(offsets - self.anchor, self.hertz)

    def nearest_offset(self, time: int) -> int:
        """Return the offset whose time is nearest to `time`.

        A half always rounds up. Consecutive chunks that start half a sample off the grid therefore
        get consecutive offsets.
        """
        half_periods = 2 * (time - self.start) / timestamps.period(self.hertz)
        return self.anchor + (half_periods + 1) // 2

    def first_offset_from(self, time: int) -> int:
        """Return the offset of the first sample that has a time at or after `time`."""
        period = timestamps.period(self.hertz)
        # Times are rounded to nanoseconds, so this is the ceiling of (elapsed - 0.5) / period.
        steps = -((1 - 2 * (time - self.start)) * period.denominator // (2 * period.numerator))
        return self.anchor + max(0, steps)
