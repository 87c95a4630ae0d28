"""A recording's regular clock."""

import functools
from fractions import Fraction
from typing import Any, NamedTuple


class Rate(NamedTuple):
    """The sample at offset `anchor` has the time `start`. Earlier ones have none.

    Times are nanoseconds since 1970. They are worked out in integers, so they never drift.
    """

    hertz: float
    start: int
    anchor: int

    def time_of(self, offsets: Any) -> Any:
        """For one offset, or an int64 array of them."""
        period, steps = _period(self.hertz), offsets - self.anchor
        whole, rest = divmod(period.numerator, period.denominator)
        rounded = (2 * steps * rest + period.denominator) // (2 * period.denominator)
        return self.start + steps * whole + rounded

    def nearest_offset(self, time: int) -> int:
        """A half always rounds up, so that chunks which follow each other still do."""
        return self.anchor + (2 * (time - self.start) / _period(self.hertz) + 1) // 2

    def first_offset_from(self, time: int) -> int:
        """That of the first sample whose time is known, and not before `time`."""
        period = _period(self.hertz)
        steps = -((1 - 2 * (time - self.start)) * period.denominator // (2 * period.numerator))
        return self.anchor + max(0, steps)


@functools.lru_cache(256)
def _period(hertz: float) -> Fraction:
    """In nanoseconds, taking 0.1 for a tenth. The denominator leaves room in int64 products."""
    simple = Fraction(hertz).limit_denominator(10**9)
    return (10**9 / (simple if float(simple) == hertz else Fraction(hertz))).limit_denominator(
        2**22
    )
