"""Decides whether a first row that looks like data is really a header, such as pandas' 0,1,2."""

from enum import Enum, auto
from functools import cached_property

import numpy as np

from ....messages import Option
from ...batch import Array
from ...source.source import Source
from ...tables.cells import parse_any_number
from ...tables.kinds import Kind, filled_width, kind_of
from ...tables.records import Record
from ...tables.rules import Rules, decide

# These words are far more likely to name a column than to be a label within it.
_HEADER_WORDS = ("id", "name", "label", "class", "series", "time", "timestamp", "date")
_LEADING_KEY_COLUMNS = 3  # Such a word is looked for in this many first columns, and in the last.

_COMPARED_ROWS = 7
_ROWS_CHECKED_FOR_FRACTIONS = 5
_MIN_SHORT_COUNT = 3  # Fewer numbers than this count up by chance too often.
_MIN_LONG_COUNT = 8
_MIN_ROWS_BELOW_SHORT_COUNT = 5
_FIRST_YEAR = 1801
_LAST_YEAR = 2199


class _Verdict(Enum):
    HEADER = auto()
    DATA = auto()
    AMBIGUOUS = auto()


def first_row_is_header(source: Source, records: list[Record]) -> bool:
    """Say whether the first of `records` names the columns. Raise InputError if it is ambiguous."""
    row = _FirstRow(records)
    if row.cells == ["0"] and row.below and "." in row.below[0][0]:
        source.note(
            "the first 0 is a value (use ", Option("header", True), " if pandas wrote it as a name)"
        )
    verdict = decide(_FIRST_ROW_RULES, row, otherwise=_Verdict.DATA)
    if verdict is _Verdict.AMBIGUOUS:
        raise source.error(
            "this row counts up, so it could be a series or the numbers of the columns. Use ",
            Option("header", True),
            " or ",
            Option("header", False),
            ".",
            place=f"line {records[0].line}",
        )
    return verdict is _Verdict.HEADER


class _FirstRow:
    """The `cells` of the first row that looks like data, and the rows `below` it."""

    def __init__(self, records: list[Record]) -> None:
        cells = records[0].cells
        self.cells = [cell.strip() for cell in cells[: filled_width(cells)]]
        self.below = [record.cells for record in records[1:]]

    @cached_property
    def _number_positions(self) -> list[int]:
        return [at for at, cell in enumerate(self.cells) if kind_of(cell) == Kind.NUMBER]

    def _numbers_in(self, cells: list[str]) -> Array:
        """Parse the cells in the columns where the first row has numbers. Others become NaN."""
        present = (cells[at] if at < len(cells) else "" for at in self._number_positions)
        return np.array(list(map(parse_any_number, present)), float)

    @cached_property
    def numbers(self) -> Array:
        return self._numbers_in(self.cells)

    @cached_property
    def numbers_below(self) -> list[Array]:
        """The numbers of the next few rows that have any."""
        rows = map(self._numbers_in, self.below[:_COMPARED_ROWS])
        return [row for row in rows if np.isfinite(row).any()]

    @property
    def has_fractions_below(self) -> bool:
        rows = self.numbers_below[:_ROWS_CHECKED_FOR_FRACTIONS]
        return all((row[np.isfinite(row)] % 1).any() for row in rows)

    @property
    def starts_with_name_or_blank(self) -> bool:
        return not self.cells[0] or kind_of(self.cells[0]) == Kind.TEXT

    @property
    def is_long(self) -> bool:
        return len(self.numbers) >= _MIN_LONG_COUNT

    @property
    def counts_by_one(self) -> bool:
        return bool(self.numbers[0] % 1 == 0 and (np.diff(self.numbers) == 1).all())

    def counts_from(self, lowest: int, highest: int) -> bool:
        """Say whether at least a few numbers count up by one, from a start within these bounds."""
        is_enough = len(self.numbers) >= _MIN_SHORT_COUNT
        return is_enough and self.counts_by_one and bool(lowest <= self.numbers[0] <= highest)

    @property
    def counts_years(self) -> bool:
        return self.counts_from(_FIRST_YEAR, _LAST_YEAR)


def _too_small_to_tell(row: _FirstRow) -> bool:
    """Example: `0,1,2,3` is the only row, or the table has one column."""
    return not row.below or len(row.cells) < 2


def _has_header_word(row: _FirstRow) -> bool:
    """Example: `name,0,1,2`, if no later row has "name" in that column."""
    for position, cell in enumerate(row.cells):
        may_be_key = position < _LEADING_KEY_COLUMNS or position == len(row.cells) - 1
        is_header_word = may_be_key and cell.casefold() in _HEADER_WORDS
        if is_header_word and all(cells[position : position + 1] != [cell] for cells in row.below):
            return True
    return False


def _does_not_rise(row: _FirstRow) -> bool:
    """Example: `1.5,0.5,2.5`. It also applies if the rows below have no numbers to compare."""
    if not row.numbers_below or not np.isfinite(row.numbers).all():
        return True
    return bool((np.diff(row.numbers) <= 0).any())


def _counts_after_name_of_index(row: _FirstRow) -> bool:
    """The first cell is blank, or is a name above numbers or dates. The others count up.

    Example: `,0,1` above `0,0.5,1.5`, as pandas writes a frame with its index.
    """
    if not row.counts_by_one or not row.starts_with_name_or_blank:
        return False
    if row.cells[0] and kind_of(row.below[0][0]) not in (Kind.NUMBER, Kind.DATE):
        return False
    if len(row.numbers) >= _MIN_SHORT_COUNT:
        return True
    return len(row.numbers) == len(row.cells) - 1 and bool(row.numbers[0] == 0)


def _counts_years_above_fractions(row: _FirstRow) -> bool:
    """Example: `Country,2001,2002,2003` above `Chile,1.5,2.5,3.5`."""
    return row.has_fractions_below and row.counts_years


def _long_count_above_fractions(row: _FirstRow) -> bool:
    """Example: `1,2,3,4,5,6,7,8` above rows with fractions."""
    return row.has_fractions_below and row.is_long and row.counts_from(0, 1)


def _counts_from_zero_above_many_fractions(row: _FirstRow) -> bool:
    """Example: `0,1,2` above five rows with fractions."""
    has_many_rows = len(row.below) >= _MIN_ROWS_BELOW_SHORT_COUNT
    return row.has_fractions_below and row.counts_from(0, 0) and has_many_rows


def _counts_from_zero_above_few_fractions(row: _FirstRow) -> bool:
    """Example: `0,1,2` above two rows with fractions."""
    return row.has_fractions_below and row.counts_from(0, 0)


def _next_row_is_same_ramp(row: _FirstRow) -> bool:
    """Example: `0,1,2,...` above `10,11,12,...`."""
    offsets = row.numbers_below[0] - row.numbers
    return bool(offsets[0] != 0 and np.allclose(offsets, offsets[0]))


def _long_count_above_integers(row: _FirstRow) -> bool:
    """Example: `0,1,2,3,4,5,6,7` above `5,3,8,1,9,2,2,4`."""
    return row.is_long and (row.counts_years or row.counts_from(0, 1))


def _long_even_steps_after_name(row: _FirstRow) -> bool:
    """Example: `sample,400,402,404,...`, which may be wavelengths."""
    if not row.is_long or not row.starts_with_name_or_blank:
        return False
    steps = np.diff(row.numbers)
    return bool(np.allclose(steps, steps[0]))


_FIRST_ROW_RULES: Rules[_FirstRow, _Verdict] = (
    (_too_small_to_tell, _Verdict.DATA),
    (_has_header_word, _Verdict.HEADER),
    (_does_not_rise, _Verdict.DATA),
    (_counts_after_name_of_index, _Verdict.HEADER),
    (_counts_years_above_fractions, _Verdict.HEADER),
    (_long_count_above_fractions, _Verdict.HEADER),
    (_counts_from_zero_above_many_fractions, _Verdict.HEADER),
    (_counts_from_zero_above_few_fractions, _Verdict.AMBIGUOUS),
    (_next_row_is_same_ramp, _Verdict.DATA),
    (_long_count_above_integers, _Verdict.AMBIGUOUS),
    (_long_even_steps_after_name, _Verdict.AMBIGUOUS),
)
