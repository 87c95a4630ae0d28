"""The kinds of cells."""

from collections.abc import Sequence
from enum import IntEnum

from .cells import is_missing, parse_any_number
from .dates import is_clock, is_date


class Kind(IntEnum):
    EMPTY = 0
    NUMBER = 1
    DATE = 2
    CLOCK = 3
    TEXT = 4


def kind_of(cell: str) -> Kind:
    if cell.lstrip("-").replace(".", "", 1).isdecimal() and cell[1:2] != "-":
        return Kind.NUMBER  # the usual case, quickly
    if is_missing(cell):
        return Kind.EMPTY
    if parse_any_number(cell) is not None:
        return Kind.NUMBER
    return Kind.DATE if is_date(cell) else Kind.CLOCK if is_clock(cell) else Kind.TEXT


def column_kind(kinds: Sequence[Kind]) -> Kind:
    """Give the commonest kind among the cells that are not empty."""
    filled = set(kinds) - {Kind.EMPTY}
    return max(sorted(filled), key=kinds.count, default=Kind.EMPTY)


def filled_width(cells: Sequence[str]) -> int:
    """Count the cells up to the last that is not blank."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width
