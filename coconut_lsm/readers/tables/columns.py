"""One column of a table, as its name and its cells in the first rows show it."""

import re
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import zip_longest
from typing import Literal

import numpy as np

from ...messages import Option
from ..batch import Array
from ..source.quoting import shown, shown_list
from ..source.source import Source
from . import column_names
from .cells import NumberParser, column_decimal_mark, parse_int64, parse_number
from .kinds import Kind, column_kind, filled_width, kind_of

# The layout is inferred from a sample: the first rows, or fewer if they have many cells.
SAMPLE_ROWS = 200
SAMPLE_CELLS = 10_000

OPAQUE = "(nested)"  # This stands for a cell of a typed table that is no number, time or text.
DATE_PATTERN = "date"  # This is the `name_pattern` of a column that is named by a date.

Role = Literal[
    "",  # The column has no role yet. Columns that never get one may hold the values.
    "series",  # It names the series that each row belongs to.
    "id",
    "label",
    "text",  # It holds other text, whose use depends on the form of the table.
    "time",
    "partial time",  # It cannot order the rows by itself, like a time of day or a month.
    "list",  # Each cell holds a list.
    "unused",
]

_MIN_DISTINCT_FOR_NUMBERS_IN_TEXT = 3
_NUMBER_IN_NAME = re.compile(r"(?:^-)?\d+(?:[.,]\d+)?")
_SYMBOL_OR_LETTER = re.compile(r"[$€£¥%°]|(?![eE][-+\d])[^\W\d]")  # but not the e of an exponent
_NUMBER_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]*( [^\W\d][^\s\d]{0,7})")


class Column:
    """A column's name, its cells in the sample, and the role that it has been given.

    Attributes:
        position: its place in the table, from 0.
        name: its name as written, or "" if it has none.
        folded_name: its name in the spelling of `column_names`.
        cells: its cells, stripped. Those that the `missing_value` option lists are empty.
        distinct: the number of different cells.
        kind: what most of its cells hold.
        unit: the text that follows its numbers, such as " mph", or "".
        is_chosen_value: whether an option says that it holds values.
    """

    def __init__(
        self,
        position: int,
        name: str,
        raw_cells: Sequence[str],
        decimal: str = ".",
        is_missing_marker: Callable[[str], bool] = lambda cell: False,
    ) -> None:
        self.position = position
        self.name = name
        self.folded_name = column_names.folded(name) if name else ""
        self._raw_cells = raw_cells
        self._likely_decimal = decimal
        self.cells = ["" if is_missing_marker(cell) else cell.strip() for cell in raw_cells]
        self.distinct = len(set(self.cells))
        self.kind = column_kind(list(map(kind_of, self.cells)))
        self.unit = ""
        self.is_chosen_value = False
        self.role: Role = "unused" if OPAQUE in self.cells else ""
        if position > 0 and self.kind == Kind.TEXT:
            self._detect_numbers_in_text()

    def _detect_numbers_in_text(self) -> None:
        """Treat the column as numbers if its text is one unit, or one missing-value marker.

        Examples are `1.5 mph, 2.5 mph, 3 mph` and `MM, MM, MM, 1.5, 2.5`.
        """
        if self.distinct < _MIN_DISTINCT_FOR_NUMBERS_IN_TEXT:
            return
        texts = {cell for cell in self.cells if kind_of(cell) == Kind.TEXT}
        units = {found[1] if found else "" for found in map(_NUMBER_WITH_UNIT.fullmatch, texts)}
        if len(units) == 1:
            self.unit = units.pop()
        if self.unit or (len(texts) == 1 and len(set(self.numbers)) > 1):
            self.kind = Kind.NUMBER

    @property
    def title(self) -> str:
        """How a message refers to the column."""
        return shown(self.name) if self.name else f"column {self.position + 1}"

    @property
    def reference(self) -> str:
        """How an option refers to the column: by its name, or else by its number from 1."""
        return self.name or str(self.position + 1)

    @property
    def is_unique(self) -> bool:
        return self.distinct == len(self.cells)

    @property
    def is_constant(self) -> bool:
        return self.distinct == 1

    @property
    def has_series_name(self) -> bool:
        """Whether its name suggests that it names series, as "sensor" or "site_no" does."""
        name = self.folded_name
        return name in column_names.SERIES or bool(column_names.LIKELY_SERIES.fullmatch(name))

    @property
    def is_remark(self) -> bool:
        """Whether it seems to comment on each row, as a status, a weekday or a second date does."""
        return (
            self.kind == Kind.DATE
            or self.cells[0].casefold() in column_names.MONTHS_AND_WEEKDAYS
            or bool(column_names.REMARK.fullmatch(self.folded_name))
        )

    @cached_property
    def numbers(self) -> Array:
        """The finite numbers among its cells."""
        cells = [cell.removesuffix(self.unit) for cell in self.cells]
        decimal = column_decimal_mark(cells, self._likely_decimal) or "."
        numbers = np.array([parse_number(cell, decimal) for cell in cells], np.float64)
        return numbers[np.isfinite(numbers)]

    @cached_property
    def holds_integers(self) -> bool:
        """Whether it is a column of numbers, none of which has a fraction."""
        return self.kind == Kind.NUMBER and not (self.numbers % 1).any()

    @property
    def holds_ids(self) -> bool:
        """Whether every cell is an exact int64."""
        return None not in map(parse_int64, self.cells)

    @property
    def holds_plain_numbers(self) -> bool:
        """Whether at least half of its cells have no unit or letter, ignoring `missing_value`."""
        cells = [cell for cell in self._raw_cells if kind_of(cell.strip()) != Kind.EMPTY]
        decorated = sum(bool(_SYMBOL_OR_LETTER.search(cell)) for cell in cells)
        return decorated <= len(cells) / 2

    @cached_property
    def name_pattern(self) -> str:
        """Its name with each number replaced by "#", so that v1 and v2 share the pattern "v#".

        Dates, months, weekdays and times of day share `DATE_PATTERN`. Other names have "".
        """
        is_calendar_word = self.folded_name in column_names.MONTHS_AND_WEEKDAYS
        if is_calendar_word or kind_of(self.name) in (Kind.DATE, Kind.TIME_OF_DAY):
            return DATE_PATTERN
        name = self.name[: column_names.MAX_COMPARED_CHARACTERS].casefold()
        pattern, number_count = _NUMBER_IN_NAME.subn("#", name)
        return pattern if number_count else ""


def sample_columns(
    source: Source, names: Sequence[str] | None, rows: Sequence[Sequence[str]]
) -> list[Column]:
    """Make the columns of a table from its header, if it has one, and its first rows."""
    names = names or ()
    width = _column_count(names, rows)
    is_missing_marker = NumberParser(source, ",").is_missing_marker
    decimal = source.options.decimal or "."
    cells_by_column = list(zip_longest(*rows, fillvalue=""))
    table = zip_longest(names[:width], cells_by_column[:width])
    return [
        Column(position, name or "", cells or [""] * len(rows), decimal, is_missing_marker)
        for position, (name, cells) in enumerate(table)
    ]


def _column_count(names: Sequence[str], rows: Sequence[Sequence[str]]) -> int:
    """Count the columns. Blank cells that trail both the header and the rows do not count."""
    row_width = max(map(filled_width, rows))
    if not names:
        return row_width
    header_width = filled_width(names)
    rows_reach_last_name = max(map(len, rows)) >= header_width
    # Under a numbered header such as v1 ... v9, longer rows may follow the sample.
    if rows_reach_last_name or re.search(r"\d", names[header_width - 1]):
        return max(header_width, min(len(names), row_width))
    return row_width


def columns_in_option(source: Source, option: str, columns: list[Column]) -> list[Column]:
    """Return the columns that an option lists, by name or by number from 1. "A:B" is a range."""
    given = getattr(source.options, option)
    if given in (None, "none"):
        return []
    # An exact name wins over one in another case, which wins over a number. The leftmost of
    # equal names wins.
    known = {str(column.position + 1): column for column in columns}
    known |= {column.name.casefold(): column for column in reversed(columns) if column.name}
    known |= {column.name: column for column in reversed(columns) if column.name}

    def find(reference: str) -> Column | None:
        return known.get(reference.strip()) or known.get(reference.strip().casefold())

    def expand(item: str) -> list[Column]:
        if column := find(item):
            return [column]
        for colon in re.finditer(":", item):  # Names such as 09:30 have colons of their own.
            first, last = find(item[: colon.start()]), find(item[colon.end() :])
            if first and last and first.position <= last.position:
                return columns[first.position : last.position + 1]
        names = [column.name for column in columns if column.name]
        or_name = f", or one of {shown_list(names)}" if names else ""
        raise source.error(
            f"there is no column {shown(item)}. ",
            Option(option),
            f" takes a number from 1 to {len(columns)}{or_name}.",
        )

    if isinstance(given, str):
        given = [given] if find(given) else given.split(",")
    return list(dict.fromkeys(column for item in given for column in expand(item)))
