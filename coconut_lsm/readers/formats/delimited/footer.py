"""Recognises the notes, totals and averages under the data of a text table."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from ...tables.kinds import Kind, filled_width, kind_of
from ...tables.records import Record

_TOTAL = re.compile(r"\W*(grand total|totals?|sum)\W*", re.IGNORECASE)
_SUMMARY = re.compile(
    rf"{_TOTAL.pattern}|(mean|average|avg|median|m(in|ax)(imum)?|std|count)\W*", re.IGNORECASE
)
_PROSE = re.compile(r"[^\W\d]:|\w\W+\w+ \w")  # a word and a colon, or three words
_TOO_LONG_FOR_SUMMARY_WORD = 20  # characters
_MAX_FOOTER_ROWS = 1000


def has_summary_word(cells: list[str], words: re.Pattern[str] = _SUMMARY) -> bool:
    """Say whether one of the first two cells is a word such as "Total" or "Mean"."""
    return any(
        len(cell) < _TOO_LONG_FOR_SUMMARY_WORD and words.fullmatch(cell) for cell in cells[:2]
    )


class Footer:
    """Holds back the rows that look like a footer. If data follow them, they count as data too.

    `kinds` says what each column usually holds. A table that `export` wrote has no footer.

    Attributes:
        held: the rows that have been held back since the last row of data.
        last_data_line: the line of the last row of data, or 0 if there has been none.
    """

    def __init__(self, kinds: list[Kind], is_exported: bool) -> None:
        self._kinds = kinds
        self._is_exported = is_exported
        self._first_column_is_typed = kinds[0] not in (Kind.TEXT, Kind.EMPTY)
        self.held: list[Record] = []
        self.last_data_line = 0

    def data(self, records: Iterable[Record]) -> Iterator[Record]:
        """Yield the records, except those at the end that look like a footer."""
        for record in records:
            self.held.append(record)
            is_too_long = len(self.held) > _MAX_FOOTER_ROWS
            if self._is_exported or is_too_long or not self._looks_like_footer(record):
                yield from self.held
                self.held = []
                self.last_data_line = record.line

    def first_held_is_data(self, may_be_total: Callable[[Record], bool]) -> bool:
        """Say whether the first held row is data after all. Call this at the end of the file.

        It is data if the file has no other data, or if it belongs to a series named "Total". That
        is so if the word appears in several rows, or if the numbers do not add up.
        """
        if not self.last_data_line:
            return True
        first, *later = self.held
        if not has_summary_word(first.cells, _TOTAL) or kind_of(first.cells[0]) != self._kinds[0]:
            return False
        return any(has_summary_word(row.cells, _TOTAL) for row in later) or not may_be_total(first)

    def _looks_like_footer(self, record: Record) -> bool:
        """Recognise a summary by its word, and a note by the rules below.

        This runs for every record, so ordinary rows must return before the rules are tried.
        """
        cells = record.cells
        is_typed = self._first_column_is_typed
        # Where the first column holds labels, "Mean" or "max" may well be the name of a series.
        if has_summary_word(cells, _TOTAL) or (is_typed and has_summary_word(cells[:1])):
            return True
        if not self.last_data_line or cells[0][:1].isdigit():
            return False
        if not is_typed and _has_numbers(cells[::-1]):  # Values are soonest found from the end.
            return False
        if kind_of(cells[0]) != Kind.TEXT:
            return False
        row = _TextRow(
            cells,
            column_count=len(self._kinds),
            first_column_is_typed=is_typed,
            follows_footer_row=len(self.held) > 1,
            lines_since_data=record.line - self.last_data_line,
        )
        return any(rule(row) for rule in _NOTE_RULES)


def _has_numbers(cells: list[str]) -> bool:
    return any(kind_of(cell) == Kind.NUMBER for cell in cells)


@dataclass(frozen=True)
class _TextRow:
    """A row below some data that starts with text, and may be either a note or faulty data.

    `first_column_is_typed` says that rows of data start with a number, a date or a time of day.
    """

    cells: list[str]
    column_count: int
    first_column_is_typed: bool
    follows_footer_row: bool
    lines_since_data: int


def _continues_footer(row: _TextRow) -> bool:
    """Example: `checked` on the line below `Total,6,7`."""
    return row.follows_footer_row


def _follows_blank_line(row: _TextRow) -> bool:
    """Example: a blank line, and then `Provisional`."""
    return row.lines_since_data > 1


def _is_short_and_has_no_numbers(row: _TextRow) -> bool:
    """Example: `END` below rows like `2024-01-01,1.5`."""
    is_short = filled_width(row.cells) < row.column_count
    return row.first_column_is_typed and is_short and not _has_numbers(row.cells)


def _is_prose(row: _TextRow) -> bool:
    """Example: `Source: a portal`. Among labelled rows, it must not have their number of cells."""
    if not _PROSE.search(" ".join(row.cells)) or _has_numbers(row.cells[1:2]):
        return False
    has_other_shape = filled_width(row.cells) == 1 or len(row.cells) != row.column_count
    return row.first_column_is_typed or has_other_shape


# If any of these applies, the row is a note.
_NOTE_RULES = (_continues_footer, _follows_blank_line, _is_short_and_has_no_numbers, _is_prose)
