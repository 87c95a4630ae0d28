"""Finds the columns that identify or describe a series: its name, id, label and other text."""

from collections.abc import Sequence
from dataclasses import dataclass

from .. import column_names
from ..columns import Column, Role
from ..kinds import Kind
from ..rules import Rules, decide
from .table import Table

# Each role goes to at most one column. An "id" that holds no whole numbers names the series.
_NAMES_BY_ROLE: tuple[tuple[Role, Sequence[str]], ...] = (
    ("series", column_names.SERIES),
    ("id", ["id"]),
    ("series", ["id"]),
    ("label", column_names.LABEL),
)
_PANDAS_INDEX = "indexlevel0"  # This is the folded name of pandas' __index_level_0__.


def assign_key_roles(table: Table) -> None:
    """Give a role to the remaining columns that cannot hold values. Times must have theirs."""
    _assign_by_name(table)
    _set_aside_row_numbers(table)
    for column in table.unassigned:
        if column.kind != Kind.NUMBER:
            column.role = decide(_NON_NUMERIC_RULES, _NonNumeric(table, column), otherwise="")


def _assign_by_name(table: Table) -> None:
    is_untimed_pair = not table.has_times and len(table.unassigned) == 2
    for role, names in _NAMES_BY_ROLE:
        for column in table.named(names):
            candidate = _NamedKey(table, column, role, is_untimed_pair)
            if not table.with_role(role) and not any(rule(candidate) for rule in _NOT_A_KEY_RULES):
                column.role = role


def _set_aside_row_numbers(table: Table) -> None:
    """Leave out the row numbers that pandas and R write, unless no other column would be left."""
    if not table.has_header:
        return
    for column in table.named(column_names.ROW_NUMBER, Kind.NUMBER):
        is_index = column.position == 0 or column.folded_name == _PANDAS_INDEX
        if is_index and len(table.unassigned) > 1:
            column.role = "unused"


@dataclass(frozen=True)
class _NamedKey:
    """A column whose name suggests `role`.

    `is_untimed_pair` says that the table has no times, and that only two columns had no role.
    """

    table: Table
    column: Column
    role: Role
    is_untimed_pair: bool


def _holds_measurements(key: _NamedKey) -> bool:
    """Example: `time, sensor, flow`, where the sensor is 0.52, 0.57, ..."""
    return key.column.kind == Kind.NUMBER and not key.column.holds_integers


def _is_only_numeric_column(key: _NamedKey) -> bool:
    """Example: `time, target`, which has no other column for the values."""
    numeric = [c for c in key.table.unassigned if c.kind in (Kind.NUMBER, Kind.EMPTY)]
    return key.column.kind == Kind.NUMBER and len(numeric) == 1


def _is_reading_after_counter(key: _NamedKey) -> bool:
    """Example: `millis, sensor`, where the sensor is 512, 514, ..."""
    is_later_integers = key.column.holds_integers and key.column.position > 0
    return key.role == "series" and key.is_untimed_pair and is_later_integers


def _cannot_be_ids(key: _NamedKey) -> bool:
    """Example: `id, v1, v2`, where the id is A17, B02, ..."""
    return key.role == "id" and not key.column.holds_ids


# If any of these applies, the column does not get the role that its name suggests.
_NOT_A_KEY_RULES = (
    _holds_measurements,
    _is_only_numeric_column,
    _is_reading_after_counter,
    _cannot_be_ids,
)


@dataclass(frozen=True)
class _NonNumeric:
    """A column that has no role yet, and in which most cells are not numbers."""

    table: Table
    column: Column


def _continues_numbered_names(found: _NonNumeric) -> bool:
    """Text among numbered columns is more likely a fault in the values than a label.

    Example: v2 in `v1, v2, v3`. The last column counts only if it is empty, because text there
    may be a class.
    """
    columns, column = found.table.columns, found.column
    if column.position == 0 or not column.name_pattern:
        return False
    if column is columns[-1] and column.kind != Kind.EMPTY:
        return False
    return columns[column.position - 1].name_pattern == column.name_pattern


def _is_unnamed_between_numbers(found: _NonNumeric) -> bool:
    """Text between two columns of values is more likely a fault in the values than a label.

    Example: `1.5, oops, 2.5` with no header.
    """
    columns, column = found.table.columns, found.column
    if column.name or column is columns[0] or column is columns[-1]:
        return False
    neighbours = columns[column.position - 1], columns[column.position + 1]
    return all(not other.role and other.kind == Kind.NUMBER for other in neighbours)


def _holds_text(found: _NonNumeric) -> bool:
    """Example: `Ort, v1, v2`, where Ort is Bern, Thun, ..."""
    return found.column.kind != Kind.EMPTY


def _is_empty_under_role_name(found: _NonNumeric) -> bool:
    """Example: `value, v1, v2`, where every cell under `value` is blank."""
    return column_names.is_role_name(found.column.name)


def _is_blank_and_unnamed(found: _NonNumeric) -> bool:
    """Example: every line starts with the delimiter, as in `,1.5,2.5`."""
    return not found.column.name and not any(found.column.cells)


# A column that gets the role "" stays among the values. Its cells are missing values or errors.
_NON_NUMERIC_RULES: Rules[_NonNumeric, Role] = (
    (_continues_numbered_names, ""),
    (_is_unnamed_between_numbers, ""),
    (_holds_text, "text"),
    (_is_empty_under_role_name, "unused"),
    (_is_blank_and_unnamed, "unused"),
)
