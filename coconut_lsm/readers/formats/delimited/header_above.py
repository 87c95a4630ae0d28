"""Picks the header from among the titles, comments and rows of units above a table's data."""

import re

from ...tables.column_names import UNIT, is_role_name
from ...tables.kinds import Kind, filled_width, kind_of
from ...tables.records import Record, is_comment

_IN_SINGLE_QUOTES = re.compile(r"^'(.*)'$")
_IN_BRACKETS = re.compile(r"\(.*\)|\[.*\]")
_MAX_ROWS_UP_TO_COMMENTED_HEADER = 2  # A row of units may stand between it and the data.
_MAX_NARROW_WIDTH = 2  # In so narrow a table, a title or a line of metadata resembles a header.


def names_in(record: Record, is_spaced: bool) -> list[str]:
    """Return the cells of a record as the names of columns."""
    names = [_IN_SINGLE_QUOTES.sub(r"\1", cell.strip()) for cell in record.cells]
    if is_comment(names):
        names[0] = names[0].lstrip("#%/ ")  # numpy.savetxt writes its header as a comment.
    if is_spaced:  # In "Time (s)", the unit is not a column of its own.
        names = [name for name in names if name and not _IN_BRACKETS.fullmatch(name)]
    return names or [""]


def find_header_above(above: list[Record], width: int, is_spaced: bool) -> list[str] | None:
    """Return the names in the best of the records above the data, or None if none is a header.

    `width` is the usual number of cells in a row of data.
    """
    candidates = [
        _Candidate(record, len(above) - index, width, is_spaced)
        for index, record in enumerate(above)
    ]
    possible = [row for row in candidates if not any(rule(row) for rule in _NOT_A_HEADER_RULES)]
    return min(possible, key=_rank).names if possible else None


class _Candidate:
    """A record that may be the header. `distance` is 1 if it is directly above the data."""

    def __init__(self, record: Record, distance: int, width: int, is_spaced: bool) -> None:
        self.distance = distance
        self.width = width
        self.names = names_in(record, is_spaced)
        self.filled_names = [name.casefold() for name in self.names if name]
        self.numbers = [name for name in self.filled_names if kind_of(name) == Kind.NUMBER]
        self.has_role_name = any(map(is_role_name, self.names))
        # Unless spaces are the delimiter, a cell of only "#" names a column of row numbers.
        self.is_comment = is_comment(record.cells) and (is_spaced or record.cells[0] != "#")


def _rank(row: _Candidate) -> tuple[list[bool], int, int]:
    """Rank by the flaws, and then prefer more names, and then the row nearest to the data."""
    flaws = [rule(row) for rule in _FLAW_RULES]
    return flaws, -min(len(row.filled_names), row.width), row.distance


def _is_ordinary_comment(row: _Candidate) -> bool:
    """A comment is a header only if it has a cell for each column, and one more sign of a header.

    The sign is a name such as "time", or being words just above the data.
    Example: `# exported by the logger` above three columns.
    """
    if not row.is_comment:
        return False
    if filled_width(row.names) != row.width:
        return True
    is_near = row.distance <= _MAX_ROWS_UP_TO_COMMENTED_HEADER
    is_words_above_data = is_near and not row.numbers and row.width > 1
    return not row.has_role_name and not is_words_above_data


def _has_too_few_names(row: _Candidate) -> bool:
    """One name may be blank, as pandas leaves the first, or absent, as R leaves the first.

    Example: `Site report` above two or more columns.
    """
    min_width = row.width - 1 if row.width > _MAX_NARROW_WIDTH else row.width
    return len(row.filled_names) < row.width - 1 or filled_width(row.names) < min_width


def _has_mostly_numbers(row: _Candidate) -> bool:
    """Example: `Rate,250`. But `time,1,2` is a header if a row of units stands below it."""
    if len(row.numbers) < len(row.names) / 2:
        return False
    has_word = len(row.numbers) < len(row.filled_names)
    numbers_count_columns = has_word and all(map(str.isdecimal, row.numbers))
    return not (numbers_count_columns and row.distance > 1 and row.width > _MAX_NARROW_WIDTH)


# If any of these applies, the row is not the header.
_NOT_A_HEADER_RULES = (_is_ordinary_comment, _has_too_few_names, _has_mostly_numbers)


def _has_mostly_units(row: _Candidate) -> bool:
    """Example: `s,m/s,kPa`."""
    units = sum(bool(UNIT.fullmatch(name)) for name in row.filled_names)
    return units > len(row.filled_names) / 2


def _repeats_names(row: _Candidate) -> bool:
    """About half of the cells, or more, repeat an earlier one.

    Example: `Logger,Logger,Logger`.
    """
    repeats = len(row.filled_names) - len(set(row.filled_names))
    return repeats > 0 and repeats >= len(row.filled_names) / 2 - 1


def _is_narrower_than_data(row: _Candidate) -> bool:
    """Example: `Site,weir` above three columns."""
    return filled_width(row.names) < row.width


def _has_number_or_date(row: _Candidate) -> bool:
    """Example: `Rate,250,Hz`."""
    return any(kind_of(name) not in (Kind.TEXT, Kind.EMPTY) for name in row.names)


def _has_no_role_name(row: _Candidate) -> bool:
    """Example: `north,east,up` loses to `time,x,y`."""
    return not row.has_role_name


def _is_commented_out(row: _Candidate) -> bool:
    """Example: `# x,y,z` loses to `x,y,z`."""
    return row.is_comment


# Among the possible headers, a row loses to any other that lacks the first flaw they differ in.
_FLAW_RULES = (
    _has_mostly_units,
    _repeats_names,
    _is_narrower_than_data,
    _has_number_or_date,
    _has_no_role_name,
    _is_commented_out,
)
