"""The options of a search, and their checks. CONTRIBUTING.md lists the steps for adding one."""

from typing import Any, NamedTuple

import numpy as np

from .. import inputs
from ..errors import InputError
from ..kernels.layout import HIGHEST, Array
from ..messages import invalid_value

MAX_EPSILON = 1000

# The default for an option that the calling method does not have. None would be a user's value.
_NOT_TAKEN = object()


class SearchOptions(NamedTuple):
    """What the caller of a search, a watch or `ids` asked for, apart from the queries.

    Each public method makes one with `checked`. The public docstrings describe the fields. This is
    a NamedTuple because a frozen dataclass is several times as slow to make.
    """

    k: int | None = None
    radius: float | None = None
    correlation: float | None = None
    limit: int | None = None
    dtw: int | float | None = None  # An int counts points, and a float is a share of the length.
    leaves: int | None = None
    epsilon: float = 0
    skip_flat: bool = False
    exclusion: int | None = None
    channels: list[Any] | None = None

    # Every field from here on is a filter, which is None unless it was given.
    since: Any = None
    until: Any = None
    last: int | None = None
    among: Array | range | None = None  # The ids of series, as int64 or as an ascending range.
    recordings: list[Any] | None = None  # The names that a recording index takes as `among`.
    label: list[bytes] | None = None

    @staticmethod
    def checked(
        *,
        k: Any = _NOT_TAKEN,
        radius: Any = _NOT_TAKEN,
        correlation: Any = None,
        limit: Any = None,
        dtw: Any = None,
        leaves: Any = None,
        epsilon: Any = 0,
        skip_flat: Any = False,
        exclusion: Any = None,
        channels: Any = None,
        since: Any = None,
        until: Any = None,
        last: Any = None,
        among: Any = None,
        recordings: Any = None,
        label: Any = None,
    ) -> "SearchOptions":
        """Check the arguments of a public method, and convert them to the types of the fields.

        Raises InputError for a bad value, or for options that cannot be combined. Times, channels
        and the names of recordings are checked later, since only the index knows the valid ones.
        """
        if radius is _NOT_TAKEN:
            radius = None
        elif (radius is None) == (correlation is None):
            raise InputError("pass either radius or correlation: one of them, and not both.")
        if k is _NOT_TAKEN:
            k = None
        elif type(k) is not int or not 1 <= k <= HIGHEST:
            k = inputs.whole("k", k, 1)
        if type(epsilon) is not int or epsilon:
            epsilon = inputs.real("epsilon", epsilon, MAX_EPSILON)
        if skip_flat is not False:
            skip_flat = inputs.flag("skip_flat", skip_flat)
        # These are in the order of the fields. Keywords would slow a small search by 5%.
        fields = (
            k,
            None if radius is None else inputs.real("radius", radius),
            None if correlation is None else _correlation(correlation),
            None if limit is None else inputs.whole("limit", limit, 1),
            None if dtw is None else _dtw(dtw),
            None if leaves is None else inputs.whole("leaves", leaves, 1),
            epsilon,
            skip_flat or correlation is not None,  # A flat series has no correlation.
            None if exclusion is None else inputs.whole("exclusion", exclusion, 0),
            None if channels is None else inputs.listed(channels),
            since,
            until,
            None if last is None else inputs.whole("last", last, 0),
            None if among is None else _ids(among),
            None if recordings is None else inputs.listed(recordings),
            None if label is None else _labels(label),
        )
        if epsilon and leaves is not None:
            raise InputError("pass either epsilon or leaves, not both: leaves keeps no guarantee.")
        return tuple.__new__(SearchOptions, fields)  # This skips the slower generated constructor.

    def changed(self, **fields: Any) -> "SearchOptions":
        """Return a copy with other values in some fields. The values are not checked."""
        return self._replace(**fields)

    def given(self) -> dict[str, Any]:
        """Return the options that are not at their defaults, by name."""
        defaults = self._field_defaults
        return {name: one for name, one in self._asdict().items() if one is not defaults[name]}

    def has_filters(self) -> bool:
        return (
            self.since is not None
            or self.until is not None
            or self.last is not None
            or self.among is not None
            or self.recordings is not None
            or self.label is not None
        )


def _correlation(value: Any) -> float:
    is_number = isinstance(value, int | float | np.integer | np.floating)
    if not is_number or isinstance(value, bool) or not -1 <= value <= 1:
        raise invalid_value(
            "correlation", f"must be a number from -1 to 1, not {inputs.shown(value)}."
        )
    return float(value)


def _dtw(value: Any) -> int | float:
    try:
        if isinstance(value, float | np.floating):
            # Converting through text keeps a float32 such as 0.07 at the value that was written.
            return inputs.real("dtw", float(str(value)), 1)
        return inputs.whole("dtw", value, 0)
    except InputError:
        raise invalid_value(
            "dtw",
            "is the radius of the band: a whole number of points from 0, or a share of the "
            f"length from 0.0 to 1.0. It cannot be {inputs.shown(value)}.",
        ) from None


def _ids(value: Any) -> Array | range:
    """Keep a range as a range, since it may be too long to hold as an array."""
    return inputs.rising(value) if isinstance(value, range) else inputs.integers(value, "among")


def _labels(value: Any) -> list[bytes]:
    return [inputs.text(label, "label") for label in inputs.listed(value)]
