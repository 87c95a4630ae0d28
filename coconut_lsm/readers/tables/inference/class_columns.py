"""Decides whether whole numbers at either end of each row are class labels or values.

Archives such as the UCR's put the class of each series first or last, with no name to mark it.
"""

from enum import Enum, auto
from functools import cached_property

import numpy as np

from ....messages import Message, Option
from ...source.quoting import shown_list
from ..columns import DATE_PATTERN, Column
from ..rules import Rules, decide
from .measures import MAX_MEASURED_COLUMNS
from .table import Table

_SIGNIFICANCE = 0.05  # Whole numbers stand out if they are less likely than this by chance.
_MIN_ROWS_FOR_PATTERN = 4  # Fewer rows may repeat or count up by chance.
_MIN_ROWS_FOR_LAST_CLASS = 3
_COMPARED_COLUMNS = 3  # The number of classes is compared with this many columns of values.
_VALUES_PER_CLASS = 2  # Each of them has at least this many distinct values per class.

_FIRST_COLUMN_ADVICE = Message(
    "Use ", Option("first_column", "label"), " or ", Option("first_column", "value"), "."
)


class _Verdict(Enum):
    CLASS = auto()
    VALUE = auto()
    AMBIGUOUS = auto()


def first_column_is_class(table: Table, values: list[Column]) -> bool:
    """Say whether the first of `values` holds classes. Raise InputError if that is ambiguous."""
    end = _EndColumn(table, values, values[0], others=values[1:][:MAX_MEASURED_COLUMNS])
    verdict = decide(_FIRST_COLUMN_RULES, end, otherwise=_Verdict.AMBIGUOUS)
    if verdict is _Verdict.AMBIGUOUS:
        raise table.source.error(
            f"the first column holds whole numbers ({shown_list(end.column.cells[:3])}, ...) that "
            "could be labels or the first value of each series. ",
            _FIRST_COLUMN_ADVICE,
        )
    return verdict is _Verdict.CLASS


def last_column_is_class(table: Table, values: list[Column], has_label: bool) -> bool:
    """Say whether the last of `values` holds classes. Raise InputError if that is ambiguous."""
    end = _EndColumn(table, values, values[-1], others=values[:-1][-MAX_MEASURED_COLUMNS:])
    verdict = decide(_LAST_COLUMN_RULES, end, otherwise=_Verdict.AMBIGUOUS)
    if verdict is _Verdict.AMBIGUOUS:
        raise table.source.error(
            f"the last column holds whole numbers ({shown_list(end.column.cells[:3])}, ...) that "
            "could be classes or the last value of each series. ",
            _last_column_advice(values, has_label),
        )
    return verdict is _Verdict.CLASS


def advice_for_hidden_classes(
    table: Table, values: list[Column], has_label: bool, first_may_be_class: bool
) -> dict[int, Message]:
    """Return `Layout.advice_if_class`, for the ends of the row at which the sample may mislead.

    A column of classes is constant in the sample if the rows are sorted by class. It does not
    stand out if it follows zeros that pad the series.
    """
    if table.options.length_in_file == len(values):
        return {}
    if all(column.holds_integers for column in values[:MAX_MEASURED_COLUMNS]):
        return {}
    advice = {}
    first, last = values[0], values[-1]
    if first_may_be_class and not has_label and first.holds_integers and first.is_constant:
        advice[0] = _FIRST_COLUMN_ADVICE
    is_sorted_or_padded = any(column.is_constant for column in values[-2:])
    is_complete = all(last.cells)
    if last.holds_integers and is_complete and is_sorted_or_padded and not _is_ucr(table):
        advice[-1] = _last_column_advice(values, has_label)
    return advice


def _last_column_advice(values: list[Column], has_label: bool) -> Message:
    first = values[0].reference
    if has_label:
        if_classes = Option("columns", f"{first}:{values[-2].reference}")
    else:
        if_classes = Option("label_column", values[-1].reference)
    if_values = Option("columns", f"{first}:{values[-1].reference}")
    return Message("If they are classes, use ", if_classes, ". If not, use ", if_values, ".")


def _is_ucr(table: Table) -> bool:
    return table.is_ucr_file or table.options.format == "ucr"


class _EndColumn:
    """The first or last `column` of `values`, and the `others` nearest to it, from the left."""

    def __init__(
        self, table: Table, values: list[Column], column: Column, others: list[Column]
    ) -> None:
        self.table = table
        self.values = values
        self.column = column
        self.others = others
        length = table.options.length_in_file
        self.excess_columns = len(values) - length if length else None  # beyond a known length

    @property
    def is_bare_text_file(self) -> bool:
        """Whether the file is a .tsv or .txt with no header, as those of the UCR archive are."""
        return self.table.source.suffix in (".tsv", ".txt") and not self.table.has_header

    @cached_property
    def stands_out(self) -> bool:
        """Whether so many whole numbers would be a surprise among the other columns' cells."""
        numbers = np.concatenate([other.numbers for other in self.others])
        integer_count = int((numbers % 1 == 0).sum())
        if integer_count == len(numbers):
            return False
        chance_per_cell = (integer_count + 1) / (len(numbers) + 2)  # Laplace's rule of succession
        return chance_per_cell ** len(self.column.numbers) < _SIGNIFICANCE

    @property
    def repeats(self) -> bool:
        """Whether it has far fewer distinct values than the columns beside it."""
        if self.table.row_count < _MIN_ROWS_FOR_PATTERN and not self.is_bare_text_file:
            return False
        fewest = min(other.distinct for other in self.others[:_COMPARED_COLUMNS])
        return _VALUES_PER_CLASS * self.column.distinct <= fewest

    @property
    def counts_rows(self) -> bool:
        """Whether it goes up by one in each row, while the column beside it does not."""
        if self.table.row_count < _MIN_ROWS_FOR_PATTERN:
            return False
        return _counts_up(self.column) and not _counts_up(self.others[0])


def _counts_up(column: Column) -> bool:
    return bool((np.diff(column.numbers) == 1).all())


def _cannot_be_class(end: _EndColumn) -> bool:
    """A class is a whole number beside other values, and its column is not named by a date.

    Under a numbered name it must also vary, because series often start or end at 0.
    Example: `v1, v2, v3`, where v1 is 0 in every row.
    """
    column = end.column
    if not end.others or not column.holds_integers or column.name_pattern == DATE_PATTERN:
        return True
    return bool(column.name_pattern) and column.is_constant


def _length_needs_every_column(end: _EndColumn) -> bool:
    """Example: the row `1, 0.5, 0.25, 0.75` with `length=4`."""
    return end.excess_columns == 0


def _is_class_of_ucr_file(end: _EndColumn) -> bool:
    """Example: Coffee_TRAIN.tsv, or a Coffee_TRAIN.csv whose first column stands out or repeats."""
    return end.table.is_ucr_file and (end.is_bare_text_file or end.stands_out or end.repeats)


def _is_value_despite_ucr_name(end: _EndColumn) -> bool:
    """Example: counts_train.csv, in which every column holds varied whole numbers."""
    return end.table.is_ucr_file


def _resembles_other_columns(end: _EndColumn) -> bool:
    """Example: the rows `619, 565, 532` and `480, 512, 498`."""
    if end.stands_out or end.repeats or end.counts_rows:
        return False
    return not end.is_bare_text_file or all(other.holds_integers for other in end.others)


def _channels_are_given(end: _EndColumn) -> bool:
    """Example: `form="wide"` with `channels="all"`."""
    return end.table.options.channels is not None


def _is_written_like_ucr_file(end: _EndColumn) -> bool:
    """Example: beats.tsv with no header, whose rows start with 1 or 2 and go on with fractions."""
    varies = end.table.row_count == 1 or not end.column.is_constant
    return end.is_bare_text_file and end.stands_out and varies and not end.counts_rows


def _length_leaves_out_first(end: _EndColumn) -> bool:
    """The rows are too long by one column, or by two if the last may be a class as well.

    Example: the row `1, 0.5, 0.25, 0.75` with `length=3`.
    """
    return end.excess_columns == 1 or (end.excess_columns == 2 and end.values[-1].holds_integers)


_FIRST_COLUMN_RULES: Rules[_EndColumn, _Verdict] = (
    (_cannot_be_class, _Verdict.VALUE),
    (_is_class_of_ucr_file, _Verdict.CLASS),
    (_is_value_despite_ucr_name, _Verdict.VALUE),
    (_resembles_other_columns, _Verdict.VALUE),
    (_channels_are_given, _Verdict.VALUE),
    (_length_needs_every_column, _Verdict.VALUE),
    (_is_written_like_ucr_file, _Verdict.CLASS),
    (_length_leaves_out_first, _Verdict.CLASS),
)


def _format_puts_class_first(end: _EndColumn) -> bool:
    """Example: Coffee_TRAIN.tsv, or `format="ucr"`."""
    return _is_ucr(end.table)


def _has_empty_cells(end: _EndColumn) -> bool:
    """Example: the rows differ in length, and only the longest reaches the last column."""
    return not all(end.column.cells)


def _follows_whole_numbers(end: _EndColumn) -> bool:
    """Example: the row `0.5, 0.25, 0, 0`, which is padded with zeros."""
    return end.others[-1].holds_integers


def _length_leaves_out_last(end: _EndColumn) -> bool:
    """Example: the row `0.5, 0.25, 0.75, 1` with `length=3`."""
    return end.excess_columns == 1


def _may_be_whole_by_chance(end: _EndColumn) -> bool:
    """Example: the two rows `0.5, 1.5, 2` and `2.5, 0.5, 1`."""
    return end.table.row_count < _MIN_ROWS_FOR_LAST_CLASS or not end.stands_out


_LAST_COLUMN_RULES: Rules[_EndColumn, _Verdict] = (
    (_format_puts_class_first, _Verdict.VALUE),
    (_length_needs_every_column, _Verdict.VALUE),
    (_cannot_be_class, _Verdict.VALUE),
    (_has_empty_cells, _Verdict.VALUE),
    (_follows_whole_numbers, _Verdict.VALUE),
    (_length_leaves_out_last, _Verdict.CLASS),
    (_may_be_whole_by_chance, _Verdict.VALUE),
)
