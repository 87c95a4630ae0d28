"""Classifies cells and columns as empty, numbers, dates, times of day or text."""

from collections.abc import Sequence
from enum import IntEnum

from .cells import is_missing, parse_any_number
from .dates import is_date, is_time_of_day


class Kind(IntEnum):
    """What a cell holds. A missing-value marker, such as "n/a", counts as empty."""

    EMPTY = 0
    NUMBER = 1
    DATE = 2
    TIME_OF_DAY = 3
    TEXT = 4


def kind_of(cell: str) -> Kind:
    if cell.lstrip("-").replace(".", "", 1).isdecimal() and cell[1:2] != "-":
        return Kind.NUMBER  # This is a fast path for plain numbers such as -12.5.
    if is_missing(cell):
        return Kind.EMPTY
    if parse_any_number(cell) is not None:
        return Kind.NUMBER
    if is_date(cell):
        return Kind.DATE
    return Kind.TIME_OF_DAY if is_time_of_day(cell) else Kind.TEXT


def column_kind(kinds: Sequence[Kind]) -> Kind:
    """Return the most common kind among the cells that are not empty. The lowest wins a tie."""
    filled = set(kinds) - {Kind.EMPTY}
    return max(sorted(filled), key=kinds.count, default=Kind.EMPTY)


def filled_width(cells: Sequence[str]) -> int:
    """Count the cells of a row, up to the last one that is not blank."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width
