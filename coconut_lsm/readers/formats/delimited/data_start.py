"""Finds the first row of data in a text table, below any titles, comments, header and units.

A faulty row counts as data, so that it causes an error and is not dropped silently. The exception
is a faulty row above a header.
"""

from enum import Enum, auto

from ...source.options import Options
from ...tables.kinds import Kind, filled_width
from ...tables.records import Record, is_comment
from ...tables.rules import Rules, decide

_MIN_WIDTH_TO_SKIP_PAIRS = 7  # In a narrower table, two cells may be a row that was cut short.


class _Verdict(Enum):
    SKIP = auto()
    HEADER = auto()  # It is skipped, and so is every row above it.
    FAULTY_DATA = auto()  # The data start here, unless a header follows.
    DATA = auto()  # The data start here, or at the first faulty row above.
    FORCED_DATA = auto()  # The data start here, whatever is above.


def find_data_start(
    options: Options,
    records: list[Record],
    cell_kinds: list[list[Kind]],
    column_kinds: list[Kind],
    width: int,
) -> int:
    """Return the index of the first record of data.

    Args:
        cell_kinds: the kind of each cell of each record.
        column_kinds: the usual kind of each column.
        width: the usual number of cells in a row of data.
    """
    first_faulty = None
    for index, (record, kinds) in enumerate(zip(records, cell_kinds, strict=True)):
        row = _Row(options, record.cells, kinds, column_kinds, width)
        verdict = decide(_ROW_RULES, row, otherwise=_Verdict.FAULTY_DATA)
        if verdict is _Verdict.FORCED_DATA:
            return index
        if verdict is _Verdict.DATA:
            return index if first_faulty is None else first_faulty
        if verdict is _Verdict.HEADER:
            first_faulty = None
        elif verdict is _Verdict.FAULTY_DATA and first_faulty is None:
            first_faulty = index
    return first_faulty or 0


class _Row:
    """A row, compared with the columns that usually hold numbers, dates or times of day.

    Attributes:
        matches: how many of its cells in those columns are of the usual kind.
        mismatches: how many are of another kind. Empty cells count as neither.
        filled: its number of cells, up to the last that is not blank.
        width: that number in a usual row of data.
    """

    def __init__(
        self,
        options: Options,
        cells: list[str],
        kinds: list[Kind],
        column_kinds: list[Kind],
        width: int,
    ) -> None:
        self.options = options
        self.cells = cells
        self.width = width
        self.filled = filled_width(cells)
        is_usual = [
            kind == usual
            for kind, usual in zip(kinds, column_kinds, strict=False)
            if kind != Kind.EMPTY and usual not in (Kind.EMPTY, Kind.TEXT)
        ]
        self.matches = is_usual.count(True)
        self.mismatches = is_usual.count(False)

    @property
    def has_no_values(self) -> bool:
        return not self.matches and not self.mismatches

    @property
    def fits_table(self) -> bool:
        return self.matches > 0 and not self.mismatches and self.filled >= self.width


def _fits_table(row: _Row) -> bool:
    """Example: `weir,1.5,2.5`, or `#1,1.5,2.5`, whose label only looks like a comment."""
    return row.fits_table


def _is_comment(row: _Row) -> bool:
    """Example: `# exported 2024-05-14`."""
    return is_comment(row.cells)


def _has_dashes_for_units(row: _Row) -> bool:
    """Example: `,-,-,-` below the header."""
    only_dashes = set(map(str.strip, row.cells)) <= {"", "-"}
    return row.has_no_values and row.width > 1 and only_dashes


def _all_values_are_missing(row: _Row) -> bool:
    """Example: `NaN,NaN,NaN`, or `""` in a table of one column."""
    return row.has_no_values and (row.filled >= row.width or not row.filled)


def _is_title_in_label_column(row: _Row) -> bool:
    """Example: `Flow report` above `weir,1.5,2.5`."""
    return row.has_no_values


def _options_rule_out_header(row: _Row) -> bool:
    """Example: `x,y,z` above `1.5,2.5,3.5`, with `header=False`."""
    return row.options.header is False and row.filled > row.width / 2


def _has_words_above_all_numbers(row: _Row) -> bool:
    """Example: `time,x,y`, or the units `s,m,m`. One name may be missing."""
    return not row.matches and row.filled >= row.width - 1


def _has_mostly_words(row: _Row) -> bool:
    """Example: `Site report` above `1.5,2.5,3.5`."""
    return row.matches < row.mismatches


def _is_short_metadata(row: _Row) -> bool:
    """Example: `Rate,250` above rows of twelve cells."""
    if row.mismatches:
        return row.filled < row.width / 2
    return row.filled == 2 and row.width >= _MIN_WIDTH_TO_SKIP_PAIRS


_ROW_RULES: Rules[_Row, _Verdict] = (
    (_fits_table, _Verdict.DATA),
    (_is_comment, _Verdict.SKIP),
    (_has_dashes_for_units, _Verdict.SKIP),
    (_all_values_are_missing, _Verdict.FAULTY_DATA),
    (_is_title_in_label_column, _Verdict.SKIP),
    (_options_rule_out_header, _Verdict.FORCED_DATA),
    (_has_words_above_all_numbers, _Verdict.HEADER),
    (_has_mostly_words, _Verdict.SKIP),
    (_is_short_metadata, _Verdict.SKIP),
)
