"""The evidence about a table's columns: their names, and their cells in the first rows."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import zip_longest

import numpy as np

from ...messages import flag
from ..batch import Array
from ..source.file import Source, listed, shown
from . import column_names
from .cells import NumberParser, decimal_mark, parse_number, whole_number
from .kinds import Kind, column_kind, filled_width, kind_of

SAMPLE_ROWS = 200
SAMPLE_CELLS = 10_000
FEW = 16  # more columns than this are seldom channels
OPAQUE = "(nested)"  # stands for a cell of a typed table that is no number, time or text

_NUMBER = re.compile(r"(?:^-)?\d+(?:[.,]\d+)?")
_MONTHS = [month[:3] for month in column_names.MONTHS]
_MONTH_NAMES = {*_MONTHS, *column_names.MONTHS}
_NOT_BARE = re.compile(r"[$€£¥%°]|(?![eE][-+\d])[^\W\d]")
_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]*( [^\W\d][^\s\d]{0,7})")


class Column:
    """`role` is empty until the column has one. `sure` if an option says that it holds values."""

    def __init__(
        self,
        number: int,
        name: str,
        written: Sequence[str],
        decimal: str = ".",
        is_mark: Callable[[str], bool] = lambda cell: False,
    ) -> None:
        self.position, self.name, self._written, self._decimal = number, name, written, decimal
        self.cells = cells = ["" if is_mark(cell) else cell.strip() for cell in written]
        self.word, self.sure, self.unit = name and column_names.folded(name), False, ""
        self.role = "spare" if OPAQUE in cells else ""
        self.distinct = len(set(cells))
        self.kind = column_kind(list(map(kind_of, cells)))
        if number and self.kind == Kind.TEXT and self.distinct > 2:
            others = {cell for cell in cells if kind_of(cell) == Kind.TEXT}
            units = {found[1] if (found := _WITH_UNIT.fullmatch(cell)) else "" for cell in others}
            self.unit = units.pop() if len(units) == 1 else ""
            if self.unit or (len(others) == 1 and len(set(self.numbers)) > 1):  # a mark, like MM
                self.kind = Kind.NUMBER

    @property
    def title(self) -> str:
        return shown(self.name) if self.name else f"column {self.position + 1}"

    @property
    def reference(self) -> str:
        """What an option calls it."""
        return self.name or str(self.position + 1)

    @property
    def unique(self) -> bool:
        return self.distinct == len(self.cells)

    @property
    def names_series(self) -> bool:
        return self.word in column_names.SERIES or bool(
            column_names.LIKELY_SERIES.fullmatch(self.word)
        )

    @property
    def is_remark(self) -> bool:
        dated = self.kind == Kind.DATE or self.cells[0].casefold() in column_names.CALENDAR
        return dated or bool(column_names.REMARK.fullmatch(self.word))

    @cached_property
    def numbers(self) -> Array:
        """Those of its cells that are finite numbers."""
        cells = [cell.removesuffix(self.unit) for cell in self.cells]
        decimal = decimal_mark(cells, self._decimal) or "."
        numbers = np.array([parse_number(cell, decimal) for cell in cells], np.float64)
        return numbers[np.isfinite(numbers)]

    @cached_property
    def whole(self) -> bool:
        return self.kind == Kind.NUMBER and not (self.numbers % 1).any()

    @property
    def bare(self) -> bool:
        """Whether its cells are mostly numbers with no unit, whatever --missing-value says."""
        cells = [cell for cell in self._written if kind_of(cell.strip()) != Kind.EMPTY]
        return 2 * sum(bool(_NOT_BARE.search(cell)) for cell in cells) <= len(cells)

    @property
    def holds_ids(self) -> bool:
        return None not in map(whole_number, self.cells)

    @cached_property
    def family(self) -> str:
        """What the names of a run share: "v#" for v1, v2, ..., and "date" for dates or months."""
        if self.word in column_names.CALENDAR or kind_of(self.name) in (Kind.DATE, Kind.CLOCK):
            return "date"
        shape, count = _NUMBER.subn("#", self.name[:100].casefold())
        return shape if count else ""


def columns_of(
    source: Source, names: Sequence[str] | None, rows: Sequence[Sequence[str]]
) -> list[Column]:
    width = max(map(filled_width, rows))
    named = filled_width(names or ())
    if max(map(len, rows)) >= named or re.search(r"\d", (names or ())[named - 1]):
        width = max(named, min(len(names or ()), width)) if names else width
    is_mark, decimal = NumberParser(source, ",").is_mark, source.options.decimal or "."
    table = zip_longest((names or ())[:width], list(zip_longest(*rows, fillvalue=""))[:width])
    return [
        Column(number, name or "", cells or [""] * len(rows), decimal, is_mark)
        for number, (name, cells) in enumerate(table)
    ]


def chosen(source: Source, option: str, columns: list[Column]) -> list[Column]:
    """Give the columns that an option names, or numbers from 1. "A:B" is a run of them."""
    given = getattr(source.options, option)
    if given in (None, "none"):
        return []
    known = {str(column.position + 1): column for column in columns}
    known |= {column.name.casefold(): column for column in reversed(columns) if column.name}
    known |= {column.name: column for column in reversed(columns) if column.name}

    def find(word: str) -> Column | None:
        return known.get(word.strip()) or known.get(word.strip().casefold())

    def each(word: str) -> list[Column]:
        if column := find(word):
            return [column]
        for colon in re.finditer(":", word):  # names such as 09:30 have colons of their own
            first, last = find(word[: colon.start()]), find(word[colon.end() :])
            if first and last and first.position <= last.position:
                return columns[first.position : last.position + 1]
        names = [column.name for column in columns if column.name]
        raise source.error(
            f"there is no column {shown(word)}. {flag(option)} takes a number from 1 to "
            f"{len(columns)}{f', or one of {listed(names)}' if names else ''}."
        )

    if isinstance(given, str):
        given = [given] if find(given) else given.split(",")
    return list(dict.fromkeys(column for word in given for column in each(word)))


def run_of(columns: list[Column]) -> list[Column]:
    """Give the columns whose names count steps, as v1, v2, ... or dates do, if most do."""
    counts = Counter(column.family for column in columns if column.family).most_common(2)
    family, count = counts[0] if counts else ("", 0)
    most = 2 * count > len(columns) and (len(counts) < 2 or counts[1][1] < 2)
    if (
        count < 2
        or not (most or family == "date")
        or column_names.folded(family) in column_names.CHANNEL
    ):
        return []
    year = _twelve_months(columns) if family == "date" else ()
    return [c for c in columns if c.family == family or c.sure or c.position in year]


def _twelve_months(columns: list[Column]) -> Sequence[int]:
    """Give the places of months in another language, some of which are spelled as in English."""
    months = {c.position: _MONTHS.index(c.word[:3]) for c in columns if c.word in _MONTH_NAMES}
    januaries = {place - month for place, month in months.items()}
    if len(januaries) != 1 or max(months) - min(months) < len(months):
        return ()
    return range(min(januaries), min(januaries) + 12)


def smoothness(columns: list[Column]) -> tuple[bool, bool]:
    """Say whether values follow their neighbours down the columns, and along the rows.

    The measure is von Neumann's ratio, halved: 1 for noise, and near 0 for a smooth signal.
    """

    def ratio(line: Array) -> float:
        with np.errstate(all="ignore"):
            return float(np.mean(np.diff(line) ** 2) / (2 * line.var()))

    lines = [column.numbers for column in columns[:64] if len(column.numbers) > 1]
    down = sum(ratio(line) < min(0.5, 1 - 3 / len(line) ** 0.5) for line in lines)
    full = [line for line in lines if len(line) == len(columns[0].cells)]
    along = len(full) >= 8 and np.mean([ratio(row) < 0.5 for row in np.transpose(full)]) > 0.5
    return 3 * down >= max(len(lines), 1), bool(along)


def close_along_rows(columns: list[Column]) -> bool:
    """Say whether values are as near their neighbours in the row as those in the column.

    That holds for windows of one signal, and for series in order of level. It seldom does for
    signals side by side, each of which keeps to a course of its own.
    """
    full = [c.numbers for c in columns[:64] if len(c.numbers) == len(c.cells) > 1]
    if len(full) < 4:
        return False
    with np.errstate(all="ignore"):
        along, down = (abs(np.diff(full, axis=axis)).mean(axis=1) for axis in (0, 1))
        return bool(np.mean(along <= 1.25 * np.minimum(down[1:], down[:-1])) > 0.75)


def steps(times: Array, keys: Sequence[Column] = (), sort: bool = False) -> Array:
    """Give the steps between the times of each series that the keys tell apart."""
    seen: dict[tuple[str, ...], int] = {}
    rows = (tuple(key.cells[row] for key in keys) for row in range(len(times)))
    series = np.array([seen.setdefault(row, len(seen)) for row in rows])
    order = np.lexsort((times, series) if sort else (series,))
    found: Array = np.diff(times[order])[np.diff(series[order]) == 0]
    return found


def in_order(found: Array) -> bool:
    return bool((found >= 0).all() or (found <= 0).all())


def uneven(found: Array) -> int:
    """Count the steps that are not within 40% of the usual one."""
    usual = np.median(found[found > 0]) if (found > 0).any() else 1
    return int((abs(found - usual) > 0.4 * usual).sum())
