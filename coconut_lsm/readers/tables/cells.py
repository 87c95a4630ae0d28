"""What one cell of text means: a number in any common spelling, a missing value, or a label."""

import math
import re
import unicodedata
from collections.abc import Iterable
from itertools import islice

from ...errors import InputError
from ...messages import Option
from ..source.quoting import shown
from ..source.source import Source

# This is the csv module's limit. Raising it there would affect the whole process.
MAX_FIELD = 131_072
MAX_EXACT_FLOAT = 2**53  # A float64 holds every whole number up to this one exactly.

_MAX_COMPARED_CELLS = 200  # This many cells show the decimal mark of a column.
_ENOUGH_VOTES = 100  # After this many cells that allow only one decimal mark, the majority wins.
_LONG_FOR_A_MARKER = 20  # A text of this many characters is not offered as a missing-value marker.

_MISSING = frozenset({
    "", "?", "-", "--", ".", "na", "n/a", "nan", "<na>", "nat", "null", "none", "nil", "missing",
    "#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!",
})  # fmt: skip
_TO_ASCII = str.maketrans("\u2212\u2013\u2019", "--'")  # minus sign, en dash, curly apostrophe
_PLAIN = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?|(?i:inf|infinity|nan))")
_CURRENCY_OR_UNIT = re.compile(r"^([+(-]?)[$€£¥₹] ?|(?<=\d) ?(?:[$€£%]|°[CF]?)$")
_WITH_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+(?:[eE][+-]?\d+)?")
_WITH_THOUSANDS = {  # by decimal mark
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '])\d{3}(?:\1\d{3})*(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '])\d{3}(?:\1\d{3})*(?:,\d*)?"),
}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def parse_number(cell: str, decimal: str) -> float | None:
    """Return the number that the cell holds if `decimal` is its decimal mark, or else None."""
    if not cell.isascii():
        # Normalising handles full-width digits and no-break spaces, but would turn 10² into 102.
        if any(unicodedata.category(letter) == "No" for letter in cell):
            return None
        cell = unicodedata.normalize("NFKC", cell).translate(_TO_ASCII)
    cell = cell.strip()
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if not (cell[:1].isdigit() and cell[-1].isdigit()):
        cell = _CURRENCY_OR_UNIT.sub(lambda found: found[1] or "", cell, count=1)
    # Accountants write -1.5 as (1.5) or as 1.5-.
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    if grouped := _WITH_THOUSANDS[decimal].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if decimal == "," and "." in cell:
        return None
    if decimal == "," and _WITH_DECIMAL_COMMA.fullmatch(cell):
        cell = cell.replace(",", ".")
    return float(cell) if _PLAIN.fullmatch(cell) else None


def parse_any_number(cell: str) -> float | None:
    """Parse the cell with a decimal point, or if that fails, with a decimal comma."""
    number = parse_number(cell, ".")
    return parse_number(cell, ",") if number is None else number


def parse_int64(cell: str) -> int | None:
    """Return the int64 that the cell holds exactly, such as "7", "7.0" or "7e3", or else None."""
    digits = re.fullmatch(r"\s*([+-]?\d{1,19})(?:[.,]0{1,2})?\s*", cell)
    if digits:
        whole = int(digits[1])
        return whole if -(2**63) <= whole < 2**63 else None
    number = parse_number(cell, ".") if "e" in cell.lower() else None
    if number is not None and number.is_integer() and abs(number) < MAX_EXACT_FLOAT:
        return int(number)
    return None


def column_decimal_mark(cells: Iterable[str], likely: str) -> str | None:
    """Return the decimal mark under which more of the cells are numbers.

    `likely` wins a tie. The result is None if no cell has a point or a comma.
    """
    marked = (cell for cell in cells if "." in cell or "," in cell)
    compared = list(islice(marked, _MAX_COMPARED_CELLS))
    if not compared:
        return None
    counts = {mark: sum(parse_number(cell, mark) is not None for cell in compared) for mark in ".,"}
    return max(counts, key=lambda mark: (counts[mark], mark == likely))


class NumberParser:
    """Parses the values of one file, all with the same decimal mark.

    `decimal` is None until an option, the format or `detect_decimal_mark` gives the mark.
    """

    def __init__(self, source: Source, delimiter: str, decimal: str | None = None) -> None:
        self.decimal = source.options.decimal or decimal
        self._source = source
        self._delimiter = delimiter
        self._missing_markers = {marker.casefold() for marker in source.options.missing_value}

    def is_missing_marker(self, cell: str) -> bool:
        """Say whether the cell is one that the `missing_value` option lists."""
        return bool(self._missing_markers) and cell.strip().casefold() in self._missing_markers

    @property
    def likely_decimal(self) -> str:
        return self.decimal or ("," if self._delimiter == ";" else ".")

    def detect_decimal_mark(self, cells: Iterable[tuple[int, str]]) -> None:
        """Set the decimal mark from (line, cell) pairs, unless it is already known.

        Raises:
            InputError: the mark matters but no cell reveals it, as when all are like 1,234.
        """
        if self.decimal:
            return
        ambiguous = None
        votes = {".": 0, ",": 0}
        for line, cell in cells:
            if ("." in cell or "," in cell) and not self.is_missing_marker(cell):
                with_point = parse_number(cell, ".")
                with_comma = parse_number(cell, ",")
                if (with_point is None) != (with_comma is None):
                    votes["," if with_point is None else "."] += 1
                    if sum(votes.values()) > _ENOUGH_VOTES:
                        break
                elif with_point != with_comma:
                    ambiguous = ambiguous or (line, cell.strip())
        if any(votes.values()):
            self.decimal = "," if votes[","] > votes["."] else "."
        elif ambiguous:
            self.decimal = self._decimal_mark_of_ambiguous(*ambiguous)
        if self.decimal == ",":
            self._source.note("decimal commas")

    def _decimal_mark_of_ambiguous(self, line: int, cell: str) -> str:
        # Only spreadsheets that are saved with semicolons put points between thousands.
        if "." in cell and self._delimiter != ";":
            return "."
        raise self._source.error(
            f"{shown(cell)} could have decimals or thousands. Give the decimal mark: ",
            Option("decimal", "."),
            " or ",
            Option("decimal", ","),
            place=f"line {line}",
        )

    def parse(self, cell: str, place: str) -> float:
        """Return the cell's number, or NaN if it is missing. An error names the `place`."""
        number = parse_number(cell, self.decimal or ".")
        if number is not None:
            return number
        if is_missing(cell) or self.is_missing_marker(cell):
            return math.nan
        raise self._not_a_number(cell, place)

    def _not_a_number(self, cell: str, place: str) -> InputError:
        if parse_any_number(cell) is not None:
            return self._source.error(
                f"{shown(cell)} is not a number with the decimal mark {self.decimal or '.'!r}. "
                "Correct it, or set ",
                Option("decimal"),
                ".",
                place=place,
            )
        marker = cell.strip() if len(cell) < _LONG_FOR_A_MARKER else None
        return self._source.error(
            f"{shown(cell)} is not a number. Correct it. If it marks a missing value in a table, "
            "use ",
            Option("missing_value", marker),
            ". If the row is a note above the data, use ",
            Option("skip"),
            ".",
            place=place,
        )

    def row(self, cells: list[str], line: int, columns: Iterable[int]) -> list[float]:
        """Parse the cells of one line. `columns` gives their positions from 0, for errors."""
        # Python's `float` is fast, but it accepts 1_000, and takes a point for the decimal mark.
        text = "".join(cells)
        if "_" not in text and not (self.decimal == "," and "." in text):
            try:
                if self.decimal == ",":
                    return [float(cell.replace(",", ".")) for cell in cells]
                return list(map(float, cells))
            except ValueError:
                pass
        return [
            self.parse(cell, f"line {line}, column {column + 1}")
            for cell, column in zip(cells, columns, strict=False)
        ]


def text_label(cell: str) -> str:
    """Strip the padding from a label, and normalise its accents."""
    return unicodedata.normalize("NFC", cell.strip(" \t\xa0\0"))


def number_label(cell: str) -> str:
    """Spell a class that was saved as a float as a whole number: "2.0e+00" becomes "2"."""
    number = None if cell.strip().isdecimal() else parse_any_number(cell)
    return str(int(number)) if number is not None and number.is_integer() else text_label(cell)
