"""What one cell of text means: a number in any common spelling, a missing value, or a label."""

import math
import re
import unicodedata
from collections.abc import Iterable
from itertools import islice

from ..advice import flags
from ..source.file import Source, shown

MAX_FIELD = 131_072  # that of the csv module, which is one setting for the whole process

_MISSING = frozenset({
    "", "?", "-", "--", ".", "na", "n/a", "nan", "<na>", "nat", "null", "none", "nil", "missing",
    "#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!",
})  # fmt: skip
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019", "--'")
_PLAIN = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?|(?i:inf|infinity|nan))")
_SYMBOL = re.compile(r"^([+(-]?)[$€£¥₹] ?|(?<=\d) ?(?:[$€£%]|°[CF]?)$")
_WITH_COMMA = re.compile(r"[+-]?\d*,\d+(?:[eE][+-]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '])\d{3}(?:\1\d{3})*(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '])\d{3}(?:\1\d{3})*(?:,\d*)?"),
}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def parse_number(cell: str, decimal: str) -> float | None:
    """Return the number that the cell spells with this decimal mark, or None."""
    if not cell.isascii():  # full-width digits, no-break spaces; but "10²" is not 102
        if any(unicodedata.category(letter) == "No" for letter in cell):
            return None
        cell = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    cell = cell.strip()
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if not (cell[:1].isdigit() and cell[-1].isdigit()):
        cell = _SYMBOL.sub(lambda found: found[1] or "", cell, count=1)
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    if grouped := _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if decimal == "," and "." in cell:
        return None
    if decimal == "," and _WITH_COMMA.fullmatch(cell):
        cell = cell.replace(",", ".")
    return float(cell) if _PLAIN.fullmatch(cell) else None


def parse_any_number(cell: str) -> float | None:
    """Return what the cell spells with a decimal point, or else with a decimal comma."""
    number = parse_number(cell, ".")
    return parse_number(cell, ",") if number is None else number


def decimal_mark(cells: Iterable[str], likely: str) -> str | None:
    """Return the mark that makes numbers of more of a column's cells, if any has a mark."""
    marked = list(islice((cell for cell in cells if "." in cell or "," in cell), 200))
    counts = {mark: sum(parse_number(cell, mark) is not None for cell in marked) for mark in ".,"}
    return max(counts, key=lambda mark: (counts[mark], mark == likely)) if marked else None


class NumberParser:
    """Reads the numbers of one file, and settles its decimal mark from the first that show it."""

    def __init__(self, source: Source, delimiter: str, decimal: str | None = None) -> None:
        self.decimal = source.options.decimal or decimal
        self._source = source
        self._delimiter = delimiter
        self._marks = {mark.casefold() for mark in source.options.missing_value}

    def is_mark(self, cell: str) -> bool:
        return bool(self._marks) and cell.strip().casefold() in self._marks

    @property
    def likely_decimal(self) -> str:
        return self.decimal or ("," if self._delimiter == ";" else ".")

    def detect_decimal_mark(self, cells: Iterable[tuple[int, str]]) -> None:
        """Look at (line, cell) pairs. Raise if they need the mark, but cannot show it."""
        if self.decimal:
            return
        doubt = None
        votes = {".": 0, ",": 0}
        for line, cell in cells:
            if ("." in cell or "," in cell) and not self.is_mark(cell):
                point, comma = parse_number(cell, "."), parse_number(cell, ",")
                if (point is None) != (comma is None):
                    votes["," if point is None else "."] += 1
                    if sum(votes.values()) > 100:
                        break
                elif point != comma:
                    doubt = doubt or (line, cell.strip())
        if any(votes.values()):
            self.decimal = "," if votes[","] > votes["."] else "."
        elif doubt and "." in doubt[1] and self._delimiter != ";":
            self.decimal = "."  # only sheets that are saved with semicolons group by points
        elif doubt:
            raise self._source.error(
                f"{shown(doubt[1])} could have decimals or thousands. "
                "Give the decimal mark: --decimal . or --decimal ,",
                place=f"line {doubt[0]}",
            )
        if self.decimal == ",":
            self._source.note("decimal commas")

    def parse(self, cell: str, place: str) -> float:
        number = parse_number(cell, self.decimal or ".")
        if number is not None:
            return number
        if is_missing(cell) or self.is_mark(cell):
            return math.nan
        if parse_any_number(cell) is not None:
            raise self._source.error(
                f"{shown(cell)} is not a number with the decimal mark {self.decimal or '.'!r}. "
                "Correct it, or set --decimal.",
                place=place,
            )
        mark = flags(missing_value=cell.strip()) if len(cell) < 20 else "--missing-value"
        raise self._source.error(
            f"{shown(cell)} is not a number. Correct it; or in a table, if it marks a missing "
            f"value, use {mark}, and if the row is a note above the data, --skip.",
            place=place,
        )

    def row(self, cells: list[str], line: int, columns: Iterable[int]) -> list[float]:
        """Parse the cells, which stand in these columns (from 0) of the line."""
        joined = "".join(cells)
        if "_" not in joined and not (self.decimal == "," and "." in joined):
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
    return unicodedata.normalize("NFC", cell.strip(" \t\xa0\0"))


def number_label(cell: str) -> str:
    """Spell a class that was saved as a float as the whole number it is: 2.0e+00 is "2"."""
    number = None if cell.strip().isdecimal() else parse_any_number(cell)
    return str(int(number)) if number is not None and number.is_integer() else text_label(cell)


def whole_number(cell: str) -> int | None:
    """Return the int64 that the cell spells exactly, or None."""
    digits = re.fullmatch(r"\s*([+-]?\d{1,19})(?:[.,]0{1,2})?\s*", cell)
    if digits:
        return int(digits[1]) if -(2**63) <= int(digits[1]) < 2**63 else None
    number = parse_number(cell, ".") if "e" in cell.lower() else None
    exact = number is not None and number.is_integer() and abs(number) < 2**53
    return int(number or 0) if exact else None
