"""Finds the columns that say which series each row belongs to, when each row is a sample.

Text beside a signal may name several series, or may be a mere status within one. The times are the
main evidence: a true key separates rows that share a time, or makes the steps in time more even.
"""

from enum import Enum, auto
from functools import cached_property
from itertools import combinations

import numpy as np

from ....messages import Message, Option
from ...batch import Array
from .. import column_names
from ..columns import Column
from ..rules import Rules, decide
from .measures import count_uneven, is_monotonic, time_steps
from .table import Table

_TOLERATED_SHARE_OF_REPEATS = 0.1  # A logger may repeat some times, if its rows are in order.
_TOLERATED_REPEATS_IF_UNORDERED = 1
_MAX_COMBINED_KEYS = 3
_MAX_TRIED_COLUMNS = 8
_IRREGULAR_SHARE = 0.3  # Times are irregular if about this share of their steps is uneven.


def find_series_keys(
    table: Table,
    times: Array | None,
    certain: list[Column],
    candidates: list[Column],
    first_signal: Column,
) -> list[Column]:
    """Return the `certain` keys, together with the `candidates` that name series too.

    Raises:
        InputError: a candidate may or may not name series.
    """
    keys = list(certain)
    if times is not None:
        if is_monotonic(time_steps(times)) and len(set(times)) > 1:
            # Beside advancing times, a column that never repeats holds row names or serial numbers.
            candidates = [column for column in candidates if not column.is_unique]
        keys += _keys_that_separate_equal_times(table, times, keys, candidates)
    for column in sorted(candidates, key=lambda column: column.is_constant):
        if column in keys or not column.role:
            continue
        candidate = _Candidate(column, keys, times, first_signal)
        verdict = decide(_KEY_RULES, candidate, otherwise=_Verdict.NOT_A_KEY)
        if verdict is _Verdict.AMBIGUOUS:
            raise table.source.error(
                "this is one recording, or several series. ", key_advice(keys, column)
            )
        if verdict is _Verdict.KEY:
            keys.append(column)
    return sorted(keys, key=lambda column: (column.role != "series", column.position))


def key_advice(keys: list[Column], column: Column) -> Message:
    """Say which options read the table with `column` as one more key, and without it."""

    def as_option(columns: list[Column]) -> Option:
        return Option("label_column", ",".join(column.reference for column in columns))

    return Message(
        f"If {column.title} names series, use ",
        as_option([*keys, column]),
        ". If not, use ",
        as_option(keys) if keys else Option("form", "recording"),
        ".",
    )


def heads_each_row(column: Column) -> bool:
    """Say whether the column comes first, and is not named like the state of a machine."""
    return column.position == 0 and column.folded_name not in column_names.MACHINE_STATE


def _keys_that_separate_equal_times(
    table: Table, times: Array, keys: list[Column], candidates: list[Column]
) -> tuple[Column, ...]:
    """If many rows share a time, return the fewest candidates that tell all of those apart.

    Example: `time, site, flow` has a row for each site at each time.

    Raises:
        InputError: it takes a column of numbers, which may just as well be a signal.
    """
    tolerated: float = _TOLERATED_REPEATS_IF_UNORDERED
    if is_monotonic(time_steps(times, keys)):
        tolerated = _TOLERATED_SHARE_OF_REPEATS * len(times)
    if (time_steps(times, keys, sort=True) == 0).sum() <= tolerated:
        return ()
    for count in range(1, _MAX_COMBINED_KEYS + 1):
        for added in combinations(candidates[:_MAX_TRIED_COLUMNS], count):
            if not time_steps(times, [*keys, *added], sort=True).all():
                continue
            if numeric := next((column for column in added if not column.role), None):
                others = [column for column in added if column is not numeric]
                advice = key_advice([*keys, *others], numeric)
                raise table.source.error("several rows share a time. ", advice)
            return added
    return ()


class _Verdict(Enum):
    KEY = auto()
    NOT_A_KEY = auto()
    AMBIGUOUS = auto()


class _Candidate:
    """A column that may name series, and the `keys` that have been accepted before it."""

    def __init__(
        self, column: Column, keys: list[Column], times: Array | None, first_signal: Column
    ) -> None:
        self.column = column
        self.keys = keys
        self.has_times = times is not None
        # Without times, the steps measure how many rows lie between the rows of one series.
        self.times = np.arange(len(column.cells)) if times is None else times
        self.precedes_values = column.position < first_signal.position

    @cached_property
    def steps_without(self) -> Array:
        """The steps in time within each series, if the column is not a key."""
        return time_steps(self.times, self.keys, sort=True)

    @cached_property
    def steps_with(self) -> Array:
        """The steps in time within each series, if the column is a key."""
        return time_steps(self.times, [*self.keys, self.column], sort=True)

    @property
    def is_irregular_either_way(self) -> bool:
        without, with_ = self.steps_without, self.steps_with
        is_irregular = count_uneven(without) > _IRREGULAR_SHARE * len(without)
        return is_irregular and count_uneven(with_) >= _IRREGULAR_SHARE * len(with_)

    @property
    def change_in_uneven_steps(self) -> int:
        """How many uneven steps it would add as a key. This is 0 if the times cannot tell."""
        if not self.has_times or self.is_irregular_either_way:
            return 0
        return count_uneven(self.steps_with) - count_uneven(self.steps_without)


def _is_remark(found: _Candidate) -> bool:
    """Example: `time, flow, status`."""
    return found.column.is_remark and found.column.role != "series"


def _constant_names_only_series(found: _Candidate) -> bool:
    """The sample may lie within the first of several series.

    Example: `Anlage, time, flow`, where Anlage is p1 throughout. After the values, the column
    counts only if it has a name such as `site` and there are no times.
    """
    if not found.column.is_constant or found.keys:
        return False
    return found.precedes_values or (found.column.has_series_name and not found.has_times)


def _is_constant(found: _Candidate) -> bool:
    """Example: `time, flow, site`, where the site is weir throughout."""
    return found.column.is_constant


def _untimed_and_unneeded(found: _Candidate) -> bool:
    """Without times, nothing supports a second key, or a key that is different in every row.

    Example: `sensor, operator, flow`, where the sensor is a key already.
    """
    return not found.has_times and (bool(found.keys) or found.column.is_unique)


def _untimed_and_groups_rows_evenly(found: _Candidate) -> bool:
    """Example: `Anlage, flow`, where Anlage is a, a, a, b, b, b, or is a, b, a, b, a, b."""
    if found.has_times:
        return False
    return heads_each_row(found.column) and count_uneven(found.steps_with) == 0


def _splits_no_series(found: _Candidate) -> bool:
    """Example: `sensor, room, time, flow`, where each sensor stays in one room."""
    return found.has_times and len(found.steps_with) == len(found.steps_without)


def _explains_unordered_times(found: _Candidate) -> bool:
    """Example: `time, flow, Anlage`, where irregular times start again for each Anlage."""
    if not found.has_times or found.keys:
        return False
    return found.is_irregular_either_way and not is_monotonic(time_steps(found.times))


def _makes_steps_more_even(found: _Candidate) -> bool:
    """Example: two devices each report once per minute, five seconds apart."""
    return found.change_in_uneven_steps < 0


def _makes_steps_less_even(found: _Candidate) -> bool:
    """Example: `time, flow, pump`, where the pump is switched on and off during one recording."""
    return found.change_in_uneven_steps > 0


def _first_key_has_series_name(found: _Candidate) -> bool:
    """Example: `mjd, mag, band`, where the times are irregular and in order."""
    return not found.keys and found.column.has_series_name


def _may_be_first_key(found: _Candidate) -> bool:
    """Example: `state, flow` with no times, where the state is on, on, off, on, ..."""
    return not found.keys and (found.precedes_values or not found.has_times)


_KEY_RULES: Rules[_Candidate, _Verdict] = (
    (_is_remark, _Verdict.NOT_A_KEY),
    (_constant_names_only_series, _Verdict.KEY),
    (_is_constant, _Verdict.NOT_A_KEY),
    (_untimed_and_unneeded, _Verdict.NOT_A_KEY),
    (_untimed_and_groups_rows_evenly, _Verdict.KEY),
    (_splits_no_series, _Verdict.NOT_A_KEY),
    (_explains_unordered_times, _Verdict.KEY),
    (_makes_steps_more_even, _Verdict.KEY),
    (_makes_steps_less_even, _Verdict.NOT_A_KEY),
    (_first_key_has_series_name, _Verdict.KEY),
    (_may_be_first_key, _Verdict.AMBIGUOUS),
)
