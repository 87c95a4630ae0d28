"""Rows of text cells, and their conversion to chunks."""

import math
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...kernels.numbers import Texts
from ..batch import Array, grouped
from ..source.file import Source
from .cells import NumberParser, is_missing, parse_number
from .chunks import Chunk
from .kinds import filled_width
from .layout import Layout

_COMMENT = ("#", "%", "//", "```")


@dataclass(frozen=True, slots=True)
class Record:
    line: int
    cells: list[str]


def is_comment(cells: Sequence[str]) -> bool:
    return cells[0].startswith(_COMMENT) and not is_missing(cells[0])


class RecordParser:
    """Turns records, or blocks that were split whole, into chunks."""

    def __init__(
        self, source: Source, layout: Layout, numbers: NumberParser, names: list[str] | None
    ) -> None:
        self._source, self._layout, self._numbers = source, layout, numbers
        self._values, self._width = (
            [column.position for column in layout.values],
            len(layout.columns),
        )
        self._units = {column.position: column.unit for column in layout.values if column.unit}
        self._named = names is not None
        # A row that equals a header of 0,1,2,... may well be a series.
        self._header = names if any(name[:1].isalpha() for name in names or ()) else None
        self._sum = 0.0
        ranks = np.argsort(np.argsort(self._values))
        self._order = None if (np.diff(ranks) > 0).all() else ranks
        # Rows may be longer or shorter only where the values run on to the end of the line.
        tail = list(range(self._values[0], self._width))
        self._open_ended = layout.form == "wide" and self._values == tail and layout.channels == 1

    def sums_up(self, record: Record) -> bool:
        """Say whether this row holds the sum of the rows so far, or no number."""
        cell = "".join(record.cells[self._values[0] :][:1])
        total = parse_number(cell, self._numbers.decimal or ".")
        return total is None or math.isclose(total, self._sum, rel_tol=1e-3, abs_tol=1e-9)

    def _count(self, first_values: Array) -> None:
        with np.errstate(all="ignore"):
            self._sum += float(np.nansum(first_values))

    def regular(self, line: int, values: Array, texts: list[Texts]) -> Chunk:
        values = values if self._order is None else values[:, self._order]
        self._count(values[:, 0])
        return Chunk(
            values,
            dict(zip(self._layout.text_positions, texts, strict=True)),
            np.arange(line, line + len(values)),
        )

    def chunks(self, found: Iterable[Record]) -> Iterator[Chunk]:
        data = filter(self._is_data, found)
        return map(self._chunk, grouped(data, lambda record: len(record.cells) + 4))

    def _is_data(self, record: Record) -> bool:
        if record.cells == self._header:  # files joined end to end
            self._source.note("skipped repeats of the header")
            return False
        unlabelled = filled_width(record.cells) == 1 or self._values[0] == 0
        return not (unlabelled and is_comment(record.cells))

    def _chunk(self, group: list[Record]) -> Chunk:
        columns = [self._value_columns(record) for record in group]
        for record, (column, unit) in product(group, self._units.items()):
            record.cells[column : column + 1] = [
                cell.strip().removesuffix(unit) for cell in record.cells[column : column + 1]
            ]
        self._numbers.detect_decimal_mark(
            (record.line, record.cells[column])
            for record, among in zip(group, columns, strict=True)
            for column in among
        )
        flat = array("d")
        for record, among in zip(group, columns, strict=True):
            cells = [record.cells[column] for column in among]
            flat.extend(self._numbers.row(cells, record.line, among))
        lengths = [len(among) for among in columns]
        values: Array | list[Array]
        if len(set(lengths)) == 1:
            values = np.frombuffer(flat).reshape(len(group), lengths[0])
        else:
            values = np.split(np.frombuffer(flat), np.cumsum(lengths[:-1]))
        self._count(np.concatenate([series[:1] for series in values]))
        texts = {at: Texts.of(row.cells[at] for row in group) for at in self._layout.text_positions}
        return Chunk(values, texts, np.array([record.line for record in group]))

    def _value_columns(self, record: Record) -> range | list[int]:
        cells, width, first = record.cells, self._width, self._values[0]
        fields = max(filled_width(cells), min(len(cells), width))
        if fields == width:
            return self._values
        named_too_few = self._named and fields > width
        if self._open_ended and fields >= first and not named_too_few:
            return range(first, fields)
        if fields == width - 1 == first and self._layout.form != "wide":
            cells.append("")  # the value is missing, and its delimiter too
            return self._values
        raise self._source.error(
            f"this row has {fields} fields, but the table has {width} columns. "
            "Correct the row (a field that holds the delimiter needs quotes), or set --delimiter. "
            "If the header is not the right line, use --header-line or --skip.",
            place=f"line {record.line}, column {min(fields, width) + 1}",
        )
