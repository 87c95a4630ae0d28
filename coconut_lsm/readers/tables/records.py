"""Rows of text cells, as CSV and flat JSON give them, and their conversion to chunks."""

import math
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...kernels.numbers import Texts
from ...messages import Option
from ..batch import Array, grouped
from ..source.source import Source
from .cells import NumberParser, is_missing, parse_number
from .chunks import Chunk
from .kinds import filled_width
from .layout import Layout

COMMENT_PREFIXES = ("#", "%", "//", "```")

_RECORD_OVERHEAD = 4  # A record takes about as much memory as this many more cells.
_TOTAL_TOLERANCE = 1e-3  # A written total may be rounded by this share.


@dataclass(frozen=True, slots=True)
class Record:
    """One row of a table, and the number of the line on which it starts."""

    line: int
    cells: list[str]


def is_comment(cells: Sequence[str]) -> bool:
    """Say whether the row starts with a comment prefix. A spreadsheet's #N/A does not count."""
    return cells[0].startswith(COMMENT_PREFIXES) and not is_missing(cells[0])


class RecordParser:
    """Makes the chunks of one table, from records or from blocks that `split_table` has split.

    `names` is the table's header, or None if it has none.
    """

    def __init__(
        self, source: Source, layout: Layout, numbers: NumberParser, names: list[str] | None
    ) -> None:
        self._source = source
        self._layout = layout
        self._numbers = numbers
        self._width = len(layout.columns)
        self._value_positions = [column.position for column in layout.values]
        self._units = {column.position: column.unit for column in layout.values if column.unit}
        self._has_header = names is not None
        # Repeats of the header are skipped only if it has words, since 0,1,2 may be a series too.
        has_words = any(name[:1].isalpha() for name in names or ())
        self._skipped_header = names if has_words else None
        self._sum_of_first_values = 0.0  # `may_be_total` recognises a row of totals by this.

        # `split_table` gives the values in the order of the file, which may not be the layout's.
        ranks = np.argsort(np.argsort(self._value_positions))
        self._value_order = None if (np.diff(ranks) > 0).all() else ranks

        # Series may differ in length only if their values continue to the end of the line.
        rest_of_line = list(range(self._value_positions[0], self._width))
        self._lengths_may_differ = (
            layout.form == "wide" and layout.channels == 1 and self._value_positions == rest_of_line
        )

    def chunk_from_split(self, first_line: int, values: Array, texts: list[Texts]) -> Chunk:
        """Make a chunk from a result of `split_table`. This is the fast path."""
        if self._value_order is not None:
            values = values[:, self._value_order]
        self._add_to_sum(values[:, 0])
        cells = dict(zip(self._layout.text_positions, texts, strict=True))
        return Chunk(values, cells, np.arange(first_line, first_line + len(values)))

    def chunks(self, records: Iterable[Record]) -> Iterator[Chunk]:
        """Parse records cell by cell, skipping comments and repeats of the header."""
        data = filter(self._is_data, records)
        return map(self._chunk, grouped(data, lambda record: len(record.cells) + _RECORD_OVERHEAD))

    def may_be_total(self, record: Record) -> bool:
        """Say whether the record's first value is the sum of those so far, or is no number."""
        position = self._value_positions[0]
        cell = record.cells[position] if position < len(record.cells) else ""
        total = parse_number(cell, self._numbers.decimal or ".")
        if total is None:
            return True
        expected = self._sum_of_first_values
        return math.isclose(total, expected, rel_tol=_TOTAL_TOLERANCE, abs_tol=1e-9)

    def _add_to_sum(self, first_values: Array) -> None:
        with np.errstate(all="ignore"):
            self._sum_of_first_values += float(np.nansum(first_values))

    def _is_data(self, record: Record) -> bool:
        if record.cells == self._skipped_header:  # This happens when files are concatenated.
            self._source.note("skipped repeats of the header")
            return False
        # A label such as "#1" has a comment prefix too, but values follow it.
        cannot_be_label = filled_width(record.cells) == 1 or self._value_positions[0] == 0
        return not (cannot_be_label and is_comment(record.cells))

    def _chunk(self, records: list[Record]) -> Chunk:
        positions_by_record = [self._positions_of_values(record) for record in records]
        for record, (position, unit) in product(records, self._units.items()):
            if position < len(record.cells):
                record.cells[position] = record.cells[position].strip().removesuffix(unit)
        self._numbers.detect_decimal_mark(
            (record.line, record.cells[position])
            for record, positions in zip(records, positions_by_record, strict=True)
            for position in positions
        )
        flat = array("d")
        for record, positions in zip(records, positions_by_record, strict=True):
            cells = [record.cells[position] for position in positions]
            flat.extend(self._numbers.row(cells, record.line, positions))
        lengths = [len(positions) for positions in positions_by_record]
        values: Array | list[Array]
        if len(set(lengths)) == 1:
            values = np.frombuffer(flat).reshape(len(records), lengths[0])
        else:
            values = np.split(np.frombuffer(flat), np.cumsum(lengths[:-1]))
        self._add_to_sum(np.concatenate([row[:1] for row in values]))
        texts = {
            position: Texts.of(record.cells[position] for record in records)
            for position in self._layout.text_positions
        }
        return Chunk(values, texts, np.array([record.line for record in records]))

    def _positions_of_values(self, record: Record) -> range | list[int]:
        """Return where the record's values are. Refuse it if it has the wrong number of fields."""
        cells = record.cells
        width = self._width
        fields = max(filled_width(cells), min(len(cells), width))
        if fields == width:
            return self._value_positions
        first_value = self._value_positions[0]
        exceeds_header = self._has_header and fields > width
        if self._lengths_may_differ and fields >= first_value and not exceeds_header:
            return range(first_value, fields)
        if fields == width - 1 == first_value and self._layout.form != "wide":
            cells.append("")  # The only value is missing, and so is the delimiter before it.
            return self._value_positions
        raise self._source.error(
            f"this row has {fields} fields, but the table has {width} columns. Correct the row "
            "(a field that holds the delimiter needs quotes), or set ",
            Option("delimiter"),
            ". If the wrong line was taken for the header, use ",
            Option("header_line"),
            " or ",
            Option("skip"),
            ".",
            place=f"line {record.line}, column {min(fields, width) + 1}",
        )
