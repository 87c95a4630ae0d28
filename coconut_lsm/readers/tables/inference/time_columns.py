"""Finds the columns that plainly hold times: dates, their parts, and names such as "time"."""

import re

from .. import column_names
from ..columns import Column
from ..dates import approximate_dates, join_date_parts, without_midnight
from ..kinds import Kind
from .table import Table

_PLACEHOLDER_YEAR = re.compile(r"\b(9999|0001)-")


def assign_time_roles(table: Table) -> None:
    """Set `table.time`, and give a role to the other columns about time, which hold no values."""
    for rule in _TIME_ROLE_RULES:
        rule(table)


def _use_column_of_dates(table: Table) -> bool:
    """The best column of dates gives the times. If its dates repeat, an hour may complete it.

    Example: `date, hour, flow`, where each date has 24 rows.
    """
    date = None if table.time else _best_date_column(table)
    if date is None:
        return False
    parts = [date]
    if not date.is_unique:
        parts = _add_date_parts(table, parts, column_names.TIME_OF_DAY_PARTS)
    table.time = table.assign("time", parts)
    return True


def _use_year_and_month(table: Table) -> bool:
    """A year and a month give the times, together with any smaller parts of the date.

    Example: `year, month, day, flow`.
    """
    if table.time:
        return False
    parts = _add_date_parts(table, [], (*column_names.DAY_PARTS, *column_names.TIME_OF_DAY_PARTS))
    if len(parts) < 2:
        return False
    table.time = table.assign("time", parts)
    return True


def _set_aside_incomplete_date(table: Table) -> bool:
    """Several parts of a date that were not used above are neither the times nor values.

    Example: `month, day, flow`, which has no year.
    """
    parts = table.named(("year", "month", "day"))
    if len(parts) < 2:
        return False
    table.assign("partial time", parts)
    return True


def _use_column_named_time(table: Table) -> bool:
    """If nothing else tells the time, a column of numbers or text with the name of a time does.

    Example: `step, flow`.
    """
    if table.has_times:
        return False
    table.time = table.assign("time", table.named(column_names.TIME, Kind.NUMBER, Kind.TEXT)[:1])
    return bool(table.time)


def _use_times_of_day(table: Table) -> bool:
    """Times of day hold no values. The first such column completes dates that have no time of day.

    Example: `2024-03-04, 09:30, 2.5`.
    """
    columns = [column for column in table.unassigned if column.kind == Kind.TIME_OF_DAY]
    table.assign("partial time", columns)
    if [column.kind for column in table.time] == [Kind.DATE]:
        has_time_of_day = any(":" in without_midnight(cell) for cell in table.time[0].cells)
        if not has_time_of_day:
            table.time += columns[:1]
    return bool(columns)


def _set_aside_other_times(table: Table) -> bool:
    """A further column with a name that always means a time is left out.

    Example: in `date, timestamp, flow`, the timestamp repeats the date in Unix seconds.
    """
    return bool(table.assign("unused", table.named(column_names.ALWAYS_TIME)))


# Every rule is applied, in this order. Each returns whether it gave any column a role.
_TIME_ROLE_RULES = (
    _use_column_of_dates,
    _use_year_and_month,
    _set_aside_incomplete_date,
    _use_column_named_time,
    _use_times_of_day,
    _set_aside_other_times,
)


def _best_date_column(table: Table) -> Column | None:
    """Prefer dates under the name of a time, and otherwise the dates that vary most."""
    if named := table.named((*column_names.TIME, *column_names.PERHAPS_TIME), Kind.DATE):
        return named[0]
    dates = [column for column in table.unassigned if column.kind == Kind.DATE]
    if table.named(column_names.TIME, Kind.NUMBER):
        # Beside a column of steps, a constant date only says when the recording was made.
        dates = [column for column in dates if not column.is_constant]
    dates = [column for column in dates if not _PLACEHOLDER_YEAR.search(" ".join(column.cells))]
    return max(dates, key=lambda column: column.distinct, default=None)


def _add_date_parts(
    table: Table, parts: list[Column], names_of_parts: tuple[tuple[str, ...], ...]
) -> list[Column]:
    """Extend `parts` by one column per tuple of names, for as long as they make valid dates."""
    for names in names_of_parts:
        candidates = [column for column in table.named(names) if column not in parts]
        if not candidates:
            break
        longer = [*parts, candidates[0]]
        dates = join_date_parts([column.cells for column in longer])
        if len(longer) > 1 and approximate_dates(dates) is None:
            break
        parts = longer
    return parts
