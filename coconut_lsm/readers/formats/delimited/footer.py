"""Notes, totals and averages under the data of a text table."""

import re
from collections.abc import Callable, Iterable, Iterator

from ...tables.kinds import Kind, filled_width, kind_of
from ...tables.records import Record

_TOTAL = re.compile(r"\W*(grand total|totals?|sum)\W*", re.IGNORECASE)
_SUMMARY = re.compile(
    rf"{_TOTAL.pattern}|(mean|average|avg|median|m(in|ax)(imum)?|std|count)\W*", re.I
)


class Footer:
    """Holds back rows that look like notes. If data follow them, they count as data too."""

    def __init__(self, kinds: list[Kind], exported: bool) -> None:
        self._kinds, self._exported = kinds, exported
        self.held: list[Record] = []
        self.line = 0  # that of the last row of data

    def data(self, found: Iterable[Record]) -> Iterator[Record]:
        for record in found:
            self.held.append(record)
            if self._exported or len(self.held) > 1000 or not self._is_note(record):
                yield from self.held
                self.held, self.line = [], record.line

    def is_named_total(self, sums_up: Callable[[Record], bool]) -> bool:
        """Say whether the first row held is data that happen to be called Total."""
        first, *later = self.held
        fits = may_be_summary(first.cells, _TOTAL) and kind_of(first.cells[0]) == self._kinds[0]
        return fits and (
            any(may_be_summary(row.cells, _TOTAL) for row in later) or not sums_up(first)
        )

    def _is_note(self, record: Record) -> bool:
        cells, typed = record.cells, self._kinds[0] not in (Kind.TEXT, Kind.EMPTY)
        if may_be_summary(cells, _TOTAL) or (typed and may_be_summary(cells[:1], _SUMMARY)):
            return True
        if not self.line or cells[0][:1].isdigit() or (not typed and _has_numbers(cells[::-1])):
            return False
        if kind_of(cells[0]) != Kind.TEXT:
            return False
        prose = re.search(r"[^\W\d]:|\w\W+\w+ \w", " ".join(cells)) and not _has_numbers(cells[1:2])
        short = typed and filled_width(cells) < len(self._kinds) and not _has_numbers(cells)
        alone = typed or filled_width(cells) == 1 or len(cells) != len(self._kinds)
        return len(self.held) > 1 or record.line > self.line + 1 or short or bool(prose and alone)


def _has_numbers(cells: list[str]) -> bool:
    return any(kind_of(cell) == Kind.NUMBER for cell in cells)


def may_be_summary(cells: list[str], words: re.Pattern[str] = _SUMMARY) -> bool:
    return any(len(cell) < 20 and words.fullmatch(cell) for cell in cells[:2])
