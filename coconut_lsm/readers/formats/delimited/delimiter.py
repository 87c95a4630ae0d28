"""Finds the delimiter of a text table."""

import csv
import re
from enum import Enum, auto
from functools import cached_property
from itertools import islice, pairwise

from ....messages import Option
from ...source.quoting import shown
from ...source.source import Source
from ...source.text import Block
from ...tables.cells import is_missing, parse_any_number
from ...tables.column_names import is_role_name
from ...tables.kinds import Kind, kind_of
from ...tables.records import COMMENT_PREFIXES
from ...tables.rules import Rules, decide

# If two delimiters fit equally well, the earlier one wins.
DELIMITER_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}

MAX_LEADING_COMMENTS = 5000  # lines
_MAX_EXAMINED_LINES = 300
SCORED_LINES = 30  # Only the last examined lines are scored, because the first may be a title.
_MAX_EXAMINED_CHARACTERS = 2000  # per line
_WEIGHT_OF_SPACES = 0.8  # Spaces count for less, because they also split names such as "day 1".

_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*[\r\n]', re.IGNORECASE)  # as Excel writes it
_LETTER_OTHER_THAN_EXPONENT = re.compile("[a-df-zA-DF-Z]")
_DIGITS_AROUND_COMMA = re.compile(r"-?\d+(,\d+)?")
_ZERO_THAT_NO_INTEGER_HAS = re.compile(r"^-0,|,0\d")


def find_delimiter(source: Source, block: Block) -> tuple[str, Block]:
    """Return the delimiter, and the block without any `sep=` line.

    A table of one column usually gets a tab, so that commas within its numbers split nothing.
    """
    declared = _SEP_LINE.match(block.text)
    if declared:
        sep_line = next(block.lines())
        block = Block(block.text[len(sep_line) :], block.line + 1)
    if source.options.delimiter:
        return source.options.delimiter, block
    if declared and declared[1].isascii() and declared[1] != '"':
        return declared[1], block

    lines = _Lines(source, block)
    verdict = decide(_DELIMITER_RULES, lines, otherwise=_Verdict.AMBIGUOUS)
    if verdict is _Verdict.AMBIGUOUS:
        raise source.error(
            f"{shown(lines.numeric[0])} could be two columns, or one number with a decimal comma. "
            "Use ",
            Option("delimiter", ","),
            " or ",
            Option("decimal", ","),
        )
    delimiters = {_Verdict.BEST: lines.best, _Verdict.COMMA: ",", _Verdict.ONE_COLUMN: "\t"}
    return delimiters[verdict], block


class _Verdict(Enum):
    BEST = auto()  # The delimiter is the one with the best score.
    COMMA = auto()
    ONE_COLUMN = auto()
    AMBIGUOUS = auto()


class _Lines:
    """The first lines of a table that are neither blank nor comments.

    Attributes:
        scores: how well each possible delimiter splits the lines.
        best: the delimiter with the highest score.
        numeric: the lines without words.
        worded: the lines with words, other than markers of a missing value.
    """

    def __init__(self, source: Source, block: Block) -> None:
        self.options = source.options
        first_lines = islice(block.lines(), MAX_LEADING_COMMENTS)
        shortened = [line[:_MAX_EXAMINED_CHARACTERS].strip(" \r\n") for line in first_lines]
        filled = [line for line in shortened if line.strip()]
        uncommented = [line for line in filled if not line.startswith(COMMENT_PREFIXES)]
        self.all = (uncommented or filled)[:_MAX_EXAMINED_LINES]
        self.scored = self.all[-SCORED_LINES:]

        possible = [mark for mark in DELIMITER_NAMES if mark != self.options.decimal]
        self.scores = {mark: _score(self.scored, mark) for mark in possible}
        self.scores[" "] *= _WEIGHT_OF_SPACES
        self.best = max(self.scores, key=self.scores.__getitem__)

    @cached_property
    def numeric(self) -> list[str]:
        return [line for line in self.all if not _LETTER_OTHER_THAN_EXPONENT.search(line)]

    @cached_property
    def worded(self) -> list[str]:
        lines = filter(_LETTER_OTHER_THAN_EXPONENT.search, self.all)
        return [line for line in lines if not is_missing(line)]

    @cached_property
    def are_mostly_unsplit(self) -> bool:
        """Whether the best delimiter sets no number apart, or most lines are one number each."""
        split = sum(self.best in line for line in self.scored)
        unsplit = [line for line in self.scored if self.best not in line]
        single_numbers = sum(parse_any_number(line) is not None for line in unsplit)
        return not self.scores[self.best] or split < single_numbers

    @property
    def have_zeros_of_fractions(self) -> bool:
        """Whether a line is like 1,05 or -0,5, which two integers would not be."""
        return any(map(_ZERO_THAT_NO_INTEGER_HAS.search, self.numeric))


def _score(lines: list[str], delimiter: str) -> float:
    """Count the characters of the numbers and dates that this delimiter would set apart."""
    score = 0
    for line in lines:
        text = line.replace("\0", "")
        if delimiter == " ":
            text = text.replace("\t", " ")
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        if len(cells) > 1:
            typed = [cell.strip() for cell in cells if kind_of(cell) != Kind.TEXT]
            score += sum(len(cell) + 1 for cell in typed if cell)
    return score


def _quoted_and_seldom_split(lines: _Lines) -> bool:
    """If commas within numbers are quoted, any other comma is a delimiter.

    Example: the lines `7`, `8`, `9`, `"1,5"` and `3,4`, of which the last has two fields.
    """
    has_quotes = any('"' in line for line in lines.all)
    return lines.are_mostly_unsplit and has_quotes and _score(lines.scored, ",") > 0


def _seldom_split(lines: _Lines) -> bool:
    """Example: `1.5`, `2.5` and `3.5`."""
    return lines.are_mostly_unsplit


def _cannot_be_decimal_commas(lines: _Lines) -> bool:
    """Only lines like 12,5 can be either two columns or one number. Later rules deal with those.

    Example: `1;2;3`, `1.5,2.5` or `a,1,2`.
    """
    if lines.best != "," or lines.options.decimal or not lines.numeric:
        return True
    return not all(map(_DIGITS_AROUND_COMMA.fullmatch, lines.numeric))


def _header_names_two_columns(lines: _Lines) -> bool:
    """Zeros of fractions outweigh a comma in the header, unless the header has a known name.

    Example: `time,flow` above `12,5`.
    """
    if not lines.worded or "," not in lines.worded[-1]:
        return False
    names = lines.worded[-1].split(",")
    return not lines.have_zeros_of_fractions or any(map(is_role_name, names))


def _header_names_one_column(lines: _Lines) -> bool:
    """Example: `flow` above `12,5`, or `flow, in litres` above `12,05`."""
    return bool(lines.worded)


def _some_line_is_not_two_integers(lines: _Lines) -> bool:
    """Example: `12,05` or `13` among lines like `12,5`."""
    return lines.have_zeros_of_fractions or any("," not in line for line in lines.numeric)


def _first_numbers_rise_evenly(lines: _Lines) -> bool:
    """Example: `10,5`, `20,7` and `30,2`, which are times and values."""
    first_numbers = [int(line.partition(",")[0]) for line in lines.numeric]
    steps = {later - earlier for earlier, later in pairwise(first_numbers)}
    return len(steps) == 1 and min(steps) > 0


def _options_imply_two_columns(lines: _Lines) -> bool:
    """Example: `12,5` with `length=2`, or with any `form`."""
    return lines.options.length_in_file == 2 or bool(lines.options.form)


_DELIMITER_RULES: Rules[_Lines, _Verdict] = (
    (_quoted_and_seldom_split, _Verdict.COMMA),
    (_seldom_split, _Verdict.ONE_COLUMN),
    (_cannot_be_decimal_commas, _Verdict.BEST),
    (_header_names_two_columns, _Verdict.COMMA),
    (_header_names_one_column, _Verdict.ONE_COLUMN),
    (_some_line_is_not_two_integers, _Verdict.ONE_COLUMN),
    (_first_numbers_rise_evenly, _Verdict.COMMA),
    (_options_imply_two_columns, _Verdict.COMMA),
)
