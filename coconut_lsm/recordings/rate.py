"""A recording's regular clock."""

from typing import Any, NamedTuple

from .. import timestamps


class Rate(NamedTuple):
    """The sample at offset `anchor` has the time `start`. Earlier ones have none.

    Times are nanoseconds since 1970. They are worked out in integers, so they never drift.
    """

    hertz: float
    start: int
    anchor: int

    def time_of(self, offsets: Any) -> Any:
        """For one offset, or an int64 array of them."""
        return self.start + timestamps.elapsed(offsets - self.anchor, self.hertz)

    def nearest_offset(self, time: int) -> int:
        """A half always rounds up, so that chunks which follow each other still do."""
        return self.anchor + (2 * (time - self.start) / timestamps.period(self.hertz) + 1) // 2

    def first_offset_from(self, time: int) -> int:
        """That of the first sample whose time is known, and not before `time`."""
        period = timestamps.period(self.hertz)
        steps = -((1 - 2 * (time - self.start)) * period.denominator // (2 * period.numerator))
        return self.anchor + max(0, steps)
