"""Finds times among the columns of numbers, where a name only hints at them or nothing does.

Such a column must behave as times do: it is in order, or its numbers lie on a regular grid.
"""

from enum import Enum, auto

import numpy as np

from ...batch import Array
from .. import column_names
from ..columns import Column
from ..kinds import Kind
from ..rules import Rules, decide
from .measures import MAX_USUAL_CHANNELS, count_uneven, is_monotonic, step_columns, time_steps
from .table import Table

_MAX_SEARCHED_COLUMNS = 16  # Times are among the first columns.
_MAX_GROUPING_KEYS = 2  # This many keys may split the rows into series, each with its own times.
_TEMPERATURE_NAMES = ("T", "Ts")  # In lower case, these are names of times.

_MIN_DISTINCT_TIMES = 6  # This applies to a name that only contains a word such as "time".
_MIN_ROWS_FOR_UNNAMED_TIMES = 6
_MIN_ROWS_FOR_UNORDERED_TIMES = 17
_MIN_ROWS_PER_SERIES = 2
_UNIX_TIME_OF_2001 = 1e9
_MOSTLY_RISING_SHARE = 0.75
_MAX_UNEVEN_SHARE = 0.2  # Steps count as even if at most this share of them is uneven.
_GRID_TOLERANCE = 0.01  # This is a share of the smallest gap between two times.
_MAX_MEAN_GRID_GAP = 20  # This is a multiple of the smallest gap between two times.


def find_numeric_times(table: Table) -> None:
    """Set `table.time` if it is not set, and a column of numbers other than the last one fits.

    Keys must have their roles. A first column that numbers the series gets its role here too.
    """
    if table.has_times or len(table.unassigned) < 2:
        return
    for rule in _HINTED_TIME_RULES:
        if columns := rule(table):
            table.time = table.assign("time", columns[:1])
            return

    start = _FirstColumns(table)
    verdict = decide(_FIRST_COLUMN_RULES, start, otherwise=_First.VALUES)
    if verdict is _First.TIMES:
        table.time = table.assign("time", [start.first])
        steps = time_steps(start.first.numbers, start.keys)
        table.time_is_guessed = is_monotonic(steps) and not start.form_implies_times
    elif verdict is _First.SERIES_THEN_TIMES:
        table.assign("series", [start.first])
        table.time = table.assign("time", [start.second])
    elif verdict is _First.SERIES:
        table.assign("series", [start.first])


# Rules for names that hint at times. Each returns the columns that it accepts, best first.


def _short_name_behaves_as_times(table: Table) -> list[Column]:
    """Example: `t, x, y`, where t is 0, 0.5, 1, ..."""
    return [column for column in _hinted(table) if _behaves_as_times(column, _keys(table))]


def _longer_name_behaves_as_times(table: Table) -> list[Column]:
    """Example: `Elapsed time, x, y`. It does not apply to the steps `time1, time2, time3`."""
    if step_columns(table.unassigned):
        return []
    return [
        column
        for column in table.unassigned[:_MAX_SEARCHED_COLUMNS]
        if column_names.TIME_WITHIN_NAME.search(column.folded_name)
        and column.distinct >= _MIN_DISTINCT_TIMES
        and not column.is_chosen_value
        and _behaves_as_times(column, _keys(table))
    ]


def _short_name_in_long_table(table: Table) -> list[Column]:
    """Beside a column named for the value or the series, the times may be in any order.

    Example: `t, value`, where t is 7.31, 2.04, 5.5, ...
    """
    if table.named(column_names.VALUE) or table.with_role("series"):
        return _hinted_except_temperatures(table)
    return []


def _short_name_holds_unix_times(table: Table) -> list[Column]:
    """Example: `epoch, x, y`, where epoch is 1700000900, 1700000007, 1700000412, ..."""
    return [c for c in _hinted_and_unique(table) if c.numbers.min() > _UNIX_TIME_OF_2001]


def _short_name_mostly_rises(table: Table) -> list[Column]:
    """Some rows were logged late. A column named t may be a temperature, so it needs even steps.

    Example: `epoch, x, y`, where epoch is 4.1, 1.3, 9.2, 11.8, 17.3, ...
    """
    return [
        column
        for column in _hinted_and_unique(table)
        if (np.diff(column.numbers) > 0).mean() > _MOSTLY_RISING_SHARE
        and (column.folded_name != "t" or _are_even(np.diff(np.sort(column.numbers))))
    ]


_HINTED_TIME_RULES = (
    _short_name_behaves_as_times,
    _longer_name_behaves_as_times,
    _short_name_in_long_table,
    _short_name_holds_unix_times,
    _short_name_mostly_rises,
)


def _hinted(table: Table) -> list[Column]:
    columns = table.named(column_names.PERHAPS_TIME, Kind.NUMBER)
    return [column for column in columns if column.position < _MAX_SEARCHED_COLUMNS]


def _hinted_except_temperatures(table: Table) -> list[Column]:
    return [column for column in _hinted(table) if column.name not in _TEMPERATURE_NAMES]


def _hinted_and_unique(table: Table) -> list[Column]:
    return [
        column
        for column in _hinted_except_temperatures(table)
        if column.is_unique and len(column.numbers) >= _MIN_ROWS_FOR_UNORDERED_TIMES
    ]


def _keys(table: Table) -> list[Column]:
    return table.keys[:_MAX_GROUPING_KEYS]


# Rules for the first column of numbers, when no name hints at times.


class _First(Enum):
    """What the first column of numbers holds."""

    VALUES = auto()
    TIMES = auto()
    SERIES = auto()  # It numbers the series of a long table.
    SERIES_THEN_TIMES = auto()  # It numbers the series, and the second column holds the times.


class _FirstColumns:
    """The first two of the columns that have no role. `count` is the number of all of them."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.options = options = table.options
        self.first, self.second = table.unassigned[:2]
        self.count = len(table.unassigned)
        self.keys = _keys(table)
        # If a channel is picked, the other columns may be channels too, whatever the form is.
        self.form_implies_times = (
            options.form in ("long", "recording") and not options.picks_channels
        )

    @property
    def options_say_nothing_of_form(self) -> bool:
        return not self.options.form and not self.options.picks_channels

    @property
    def may_number_series(self) -> bool:
        if self.keys or self.options.form == "recording":
            return False
        repeats = self.table.row_count >= _MIN_ROWS_PER_SERIES * self.first.distinct
        return self.options.form == "long" or (self.first.holds_integers and repeats)


def _options_make_it_values(start: _FirstColumns) -> bool:
    """Example: `first_column="value"`, or `form="wide"`."""
    return start.first.is_chosen_value or start.options.form == "wide"


def _too_few_rows_to_tell(start: _FirstColumns) -> bool:
    """Example: a first column of 1, 4, 7 in three rows may rise by chance."""
    return not start.options.form and start.table.row_count < _MIN_ROWS_FOR_UNNAMED_TIMES


def _length_needs_every_column(start: _FirstColumns) -> bool:
    """Example: three columns of numbers, and `length=3`."""
    return not start.options.form and start.options.length_in_file == start.count


def _several_values_are_listed(start: _FirstColumns) -> bool:
    """Example: `columns="2:5"`, which makes each row a series."""
    return start.options_say_nothing_of_form and len(start.table.listed_values) > 1


def _may_number_rows_that_are_series(start: _FirstColumns) -> bool:
    """Example: `n, v1, v2, v3`, where n is 1, 2, 3, ..."""
    if not start.options_say_nothing_of_form or not start.first.holds_integers:
        return False
    later_count = start.count - 1
    return (
        later_count > MAX_USUAL_CHANNELS
        or bool(step_columns(start.table.unassigned))
        or (later_count > 1 and start.options.length_in_file == later_count)
    )


def _numbers_series_beside_times(start: _FirstColumns) -> bool:
    """Example: `Patient, Minute, Puls`, where each patient has the minutes 0, 1, 2, ..."""
    if not start.may_number_series or start.count != 3 or start.second.is_chosen_value:
        return False
    return _rises(start.second, [start.first], may_be_shuffled=start.form_implies_times)


def _long_form_needs_series(start: _FirstColumns) -> bool:
    """Example: the rows `1, 0.5`, `1, 0.7` and `2, 0.1`, and `form="long"`."""
    return start.may_number_series and start.options.form == "long"


def _repeats_as_classes_do(start: _FirstColumns) -> bool:
    """Example: the first column is 1, 1, 1, 2, 2, 2, and no times follow it."""
    return start.may_number_series


def _does_not_rise(start: _FirstColumns) -> bool:
    """Example: the first column is 0.3, -1.2, 0.8, ..."""
    may_be_shuffled = start.form_implies_times or not start.first.is_unique
    return not _rises(start.first, start.keys, may_be_shuffled=may_be_shuffled)


def _rises_beside_one_column(start: _FirstColumns) -> bool:
    """Example: two columns, of which the first is 0.1, 0.4, 0.5, ..."""
    return start.count == 2


def _rises_evenly_and_alone(start: _FirstColumns) -> bool:
    """A slow signal rises too, but unevenly. If each row is a series, every column may rise.

    Example: the first column is 0, 0.125, 0.25, ..., and the second goes up and down.
    """
    steps = time_steps(start.first.numbers, start.keys, sort=True)
    return _are_even(steps) and not (np.diff(start.second.numbers) > 0).all()


_FIRST_COLUMN_RULES: Rules[_FirstColumns, _First] = (
    (_options_make_it_values, _First.VALUES),
    (_too_few_rows_to_tell, _First.VALUES),
    (_length_needs_every_column, _First.VALUES),
    (_several_values_are_listed, _First.VALUES),
    (_may_number_rows_that_are_series, _First.VALUES),
    (_numbers_series_beside_times, _First.SERIES_THEN_TIMES),
    (_long_form_needs_series, _First.SERIES),
    (_repeats_as_classes_do, _First.VALUES),
    (_does_not_rise, _First.VALUES),
    (_rises_beside_one_column, _First.TIMES),
    (_rises_evenly_and_alone, _First.TIMES),
)


# Tests of whether a column behaves as times. Each tries the series that the first key makes, and
# then the series that all keys make.


def _behaves_as_times(column: Column, keys: list[Column]) -> bool:
    """Say whether the column is monotonic within each series, or else lies on a grid."""
    times = column.numbers
    if len(times) < len(column.cells):
        return False
    for grouping in (keys[:1], keys):
        if is_monotonic(time_steps(times, grouping)):
            return True
        if _never_repeats(times, grouping):
            return _is_on_grid(times)
    return False


def _rises(column: Column, keys: list[Column], may_be_shuffled: bool) -> bool:
    """Say whether the column rises strictly within each series.

    If the rows `may_be_shuffled`, it is enough that the column lies on a grid.
    """
    times = column.numbers
    if len(times) < len(column.cells):
        return False
    for grouping in (keys[:1], keys):
        steps = time_steps(times, grouping)
        if grouping and len(steps) < len(times) / _MIN_ROWS_PER_SERIES:
            continue  # The series are too short to tell.
        if (steps > 0).all():
            return True
        if may_be_shuffled and _never_repeats(times, grouping):
            return _is_on_grid(times)
    return False


def _never_repeats(times: Array, keys: list[Column]) -> bool:
    """Say whether there are several times, and no series has one of them twice."""
    return len(np.unique(times)) > 1 and bool(time_steps(times, keys, sort=True).all())


def _is_on_grid(times: Array) -> bool:
    """Say whether the gaps between the times are small multiples of the smallest gap."""
    gaps = np.diff(np.unique(times))
    multiples = gaps / gaps.min()
    are_whole = np.allclose(multiples, multiples.round(), atol=_GRID_TOLERANCE)
    return bool(are_whole and multiples.mean() < _MAX_MEAN_GRID_GAP)


def _are_even(steps: Array) -> bool:
    return count_uneven(steps) <= _MAX_UNEVEN_SHARE * len(steps)
