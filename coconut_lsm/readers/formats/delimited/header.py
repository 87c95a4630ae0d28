"""Separates the sample of a text table into what is above the data, the header, and the data."""

from itertools import zip_longest
from statistics import median_low
from typing import NamedTuple

from ....errors import InputError
from ....messages import Option
from ...source.quoting import shown
from ...source.source import Source
from ...tables.column_names import is_role_name
from ...tables.kinds import Kind, column_kind, filled_width, kind_of
from ...tables.records import Record, is_comment
from .data_start import find_data_start
from .header_above import find_header_above, names_in
from .numeric_header import first_row_is_header

_MIN_TYPICAL_ROWS = 3
_MIN_ROWS_RISING_FROM_ANY_NUMBER = 4  # Fewer row names must start at 1, as R's do.
_MAX_DIGITS_OF_ROW_NAME = 19


class Header(NamedTuple):
    """The result of `find_header`.

    Attributes:
        names: the names of the columns, or None if the table has no header.
        data: the records of the sample, from the first row of data.
        kinds: what each column usually holds.
    """

    names: list[str] | None
    data: list[Record]
    kinds: list[Kind]


def find_header(source: Source, sample: list[Record], is_spaced: bool) -> Header:
    """Find the header and the first row of data. `is_spaced` says that spaces are the delimiter."""
    options = source.options
    names = None
    if options.header_line:
        if sample[0].line != options.header_line:
            raise source.error(
                "it is empty. Check ",
                Option("header_line"),
                ".",
                place=f"line {options.header_line}",
            )
        names = names_in(sample[0], is_spaced)
        sample = sample[1:] or sample

    cell_kinds = [[kind_of(cell) for cell in record.cells] for record in sample]
    typical_rows = _typical_rows(source, sample, cell_kinds)
    by_column = zip_longest(*(cell_kinds[row] for row in typical_rows), fillvalue=Kind.EMPTY)
    kinds = list(map(column_kind, by_column))
    width = median_low(filled_width(sample[row].cells) for row in typical_rows)

    def data_start_from(row: int) -> int:
        return row + find_data_start(options, sample[row:], cell_kinds[row:], kinds, width)

    start = skipped_count = data_start_from(0)
    if names is None and options.header is not False:
        names = find_header_above(sample[:start], width, is_spaced)
        if names is None and (options.header or first_row_is_header(source, sample[start:])):
            names = names_in(sample[start], is_spaced)
            start = data_start_from(start + 1)  # A row of units may follow the header.
        if names is not None:
            skipped_count = start - 1
    if skipped_count:
        lines = "line" if skipped_count == 1 else "lines"
        source.note(f"skipped {skipped_count} {lines} above the data")

    data = sample[start:]
    before_footer = data[: typical_rows[-1] + 1 - start]
    if names and _lacks_name_for_row_names(names, before_footer, kinds):
        names = ["", *names]
    return Header(names, data, kinds)


def _typical_rows(source: Source, sample: list[Record], cell_kinds: list[list[Kind]]) -> list[int]:
    """Return the rows that are most surely data: the later half of those with numbers or dates."""
    rows = [row for row, kinds in enumerate(cell_kinds) if {Kind.NUMBER, Kind.DATE} & set(kinds)]
    if not rows:
        raise _no_numbers(source, sample[-1])
    rows = [row for row in rows if not is_comment(sample[row].cells)] or rows
    return rows[-max(_MIN_TYPICAL_ROWS, len(rows) // 2) :]


def _no_numbers(source: Source, last: Record) -> InputError:
    return source.error(
        f"there are no series in it: no row has numbers. Line {last.line} begins "
        f"{shown(last.cells[0])}. If that is data, check ",
        Option("delimiter"),
        " and ",
        Option("format"),
        ". If the data begin further down, use ",
        Option("skip"),
        ".",
    )


def _lacks_name_for_row_names(names: list[str], data: list[Record], kinds: list[Kind]) -> bool:
    """Say whether the header omits the first column, as R's write.table does for row names.

    Example: `v1,v2` above `weir,1.5,2.5`, or above `1,1.5,2.5` and `2,3.5,4.5`.
    """
    if not names[-1] or any(filled_width(record.cells) != len(names) + 1 for record in data):
        return False
    # A first name such as "time" belongs to the first column, unless the second suits it too.
    if is_role_name(names[0]) and kinds[1:2] not in ([Kind.DATE], [Kind.TEXT]):
        return False
    return kinds[0] == Kind.TEXT or _are_row_numbers([record.cells[0] for record in data])


def _are_row_numbers(cells: list[str]) -> bool:
    if not all(cell.isdecimal() and len(cell) <= _MAX_DIGITS_OF_ROW_NAME for cell in cells):
        return False
    numbers = list(map(int, cells))
    is_rising = numbers == sorted(set(numbers))
    return is_rising and (len(numbers) >= _MIN_ROWS_RISING_FROM_ANY_NUMBER or numbers[:1] == [1])
