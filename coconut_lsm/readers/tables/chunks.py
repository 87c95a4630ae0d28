"""From the columns of a table, whatever its format, to batches."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...kernels.numbers import Texts
from ..assemble.batches import from_rows, from_signal
from ..assemble.decoded import Rows, SignalChunk, stacked
from ..batch import Array, Batch
from ..source.file import Source, shown
from .cells import (
    MAX_FIELD,
    NumberParser,
    is_missing,
    number_label,
    parse_any_number,
    text_label,
    whole_number,
)
from .columns import Column
from .dates import TimeParser, joined
from .kinds import Kind
from .layout import Layout
from .long_form import Points, regrouped
from .suspect_values import Doubts

# `export` puts an apostrophe before a label that a spreadsheet would run as a formula.
_DEFUSED = re.compile(r"'+[=+\-@\t\r]")


@dataclass(frozen=True)
class Chunk:
    """Some rows of a table.

    Attributes:
        values: the layout's value columns; a list where rows differ in length.
        cells: its other columns as text, though a typed format may give times as an array.
        lines: the number of each row in the file.
    """

    values: Array | Sequence[Array]
    cells: Mapping[int, Texts | Array]
    lines: Array

    def texts(self, column: Column) -> Texts:
        cells = self.cells[column.position]
        return cells if isinstance(cells, Texts) else Texts.of(map(str, cells))


def parse_text_column(numbers: NumberParser, column: Column, texts: Texts, start: int) -> Array:
    """Read numbers that a typed table holds as text. `start` is the number of the first row."""
    cells = [cell.strip().removesuffix(column.unit) for cell in texts.distinct]
    rows = list(zip((start + texts.first_rows()).tolist(), cells, strict=True))
    numbers.detect_decimal_mark(rows)
    found = [numbers.parse(cell, f"row {row}, column {column.title}") for row, cell in rows]
    return np.array(found)[texts.codes]


class ChunkConverter:
    """Turns chunks into batches.

    `unit` is what the file's rows are called: line or row. `columns` is False where a series is
    one list, whose values have positions and not columns.
    """

    def __init__(
        self,
        source: Source,
        layout: Layout,
        times: TimeParser,
        unit: str = "line",
        values_have_columns: bool = True,
    ) -> None:
        self._source, self._layout, self._times = source, layout, times
        self._unit, self._columns = unit, values_have_columns
        self._doubts = Doubts(source, layout, of_text=unit == "line")

    def batches(self, chunks: Iterable[Chunk]) -> Iterator[Batch]:
        source, layout = self._source, self._layout
        chunks = (self._screened(chunk) for chunk in chunks if len(chunk.lines))
        if layout.form == "wide":
            return from_rows(source, map(self.rows, chunks))
        if layout.form != "long" and not layout.time:
            pieces = map(self._piece, chunks)
            return from_signal(source, pieces, recording=layout.form == "recording")
        return regrouped(source, map(self._points, chunks), self._value_place, layout)

    def _screened(self, chunk: Chunk) -> Chunk:
        """Turn numbers that mark missing values into NaN, and look for what the layout missed."""
        marks = [parse_any_number(mark) for mark in self._source.options.missing_value]
        if numbers := [mark for mark in marks if mark is not None]:
            parts = [chunk.values] if isinstance(chunk.values, np.ndarray) else list(chunk.values)
            parts = [np.where(sum(part == n for n in numbers), np.nan, part) for part in parts]
            chunk = replace(chunk, values=parts if isinstance(chunk.values, list) else parts[0])
        self._doubts.check(chunk.values, chunk.lines)
        return chunk

    def _value_place(self, line: int) -> str:
        layout = self._layout
        return self._place(line, layout.values[0] if layout.channels == 1 else None)

    def _place(self, line: int, column: Column | None = None, beyond: int = 0) -> str:
        if column is None or not self._columns:
            return f"{self._unit} {line}"
        named = self._unit == "row" and column.name
        return (
            f"{self._unit} {line}, column {column.title if named else column.position + 1 + beyond}"
        )

    def _first_place(self, chunk: Chunk, column: Column, texts: Texts, code: int) -> str:
        return self._place(chunk.lines[(texts.codes == code).argmax()], column)

    def rows(self, chunk: Chunk) -> Rows:
        columns, channels = self._layout.values, self._layout.channels

        def place(row: int, position: int | None) -> str:
            if position is None:
                return self._place(chunk.lines[row])
            if not self._columns or channels > 1:
                return f"{self._place(chunk.lines[row])}, position {position}"
            beyond = max(position - len(columns) + 1, 0)
            return self._place(chunk.lines[row], columns[position - beyond], beyond)

        times = self._moments(chunk)
        if times is not None and times.dtype.kind == "f":
            raise self._source.error(
                "the time of a series must be a date or a whole number. Use --time-column none.",
                place=self._place(chunk.lines[(times % 1).argmax()], self._layout.time[0]),
            )
        labels = self._named(chunk, self._layout.label)
        named = None if labels is None else labels.cells()
        values = chunk.values
        if channels > 1:
            values = np.asarray(values).reshape(len(values), channels, -1)
        return Rows(values, place, named, times, self._ids(chunk))

    def _piece(self, chunk: Chunk) -> SignalChunk:
        values = stacked(list(np.asarray(chunk.values).T))
        return SignalChunk(
            self._source.stem, values, lambda row: self._value_place(chunk.lines[row])
        )

    def _points(self, chunk: Chunk) -> Points:
        layout = self._layout
        keys = None
        ids = self._ids(chunk)
        if ids is not None and layout.id is not None:
            spelled = chunk.texts(layout.id)
            keys = Texts(list(map(str, ids[spelled.first_rows()].tolist())), spelled.codes)
        elif (keys := self._named(chunk, layout.series)) and "" in keys.distinct:
            raise self._source.error(
                "the name of the series is missing. Fill it in on every row.",
                place=self._first_place(chunk, layout.series[0], keys, keys.distinct.index("")),
            )
        same = layout.label == layout.series and ids is None
        labels = keys if same else self._named(chunk, layout.label)
        values, moments = np.asarray(chunk.values), self._moments(chunk)
        points = Points(keys, labels, moments, values, chunk.lines)
        return self._with_clock(chunk, points) if layout.exported_times else points

    def _with_clock(self, chunk: Chunk, points: Points) -> Points:
        """Check the steps of an exported recording, and add the dates and rates beside them."""
        steps, (time, *rate) = np.asarray(points.times), self._layout.exported_times
        if steps.dtype.kind != "i" or steps.min() < 0:
            bad = (steps < 0) | (steps % 1 != 0) if steps.dtype.kind in "if" else np.ones(1)
            raise self._source.error(
                "a step must be a whole number from 0. Correct it.",
                place=self._place(chunk.lines[bad.argmax()], self._layout.time[0]),
            )
        dates, rates = np.full(len(steps), "NaT", "datetime64[ns]"), np.zeros(len(steps))
        if self._source.options.time_column != "none":
            dates = self._dates(chunk, time)
            rates = self._rates(chunk, rate[0]) if rate else rates
        return replace(points, dates=dates, rates=rates)

    def _dates(self, chunk: Chunk, column: Column) -> Array:
        """Give NaT where a cell is empty."""
        cells = chunk.cells[column.position]
        if not isinstance(cells, Texts) and cells.dtype.kind == "M":
            return cells
        texts = chunk.texts(column)
        dates = np.full(len(texts.distinct), "NaT", "datetime64[ns]")
        codes = [code for code, cell in enumerate(texts.distinct) if not is_missing(cell)]

        def place(known: int) -> str:
            return self._first_place(chunk, column, texts, codes[known])

        if codes:
            known = self._times.parse([texts.distinct[code] for code in codes], place)
            if known.dtype.kind != "M":
                raise self._source.error(
                    "this time is not a date. Correct it, or use --time-column none.",
                    place=place(0),
                )
            dates[codes] = known
        return dates[texts.codes]

    def _rates(self, chunk: Chunk, column: Column) -> Array:
        """Give 0 where a cell is empty."""
        texts = chunk.texts(column)
        rates = np.zeros(len(texts.distinct))
        for code, cell in enumerate(texts.distinct):
            if not is_missing(cell):
                rates[code] = parse_any_number(cell) or 0
                if not 0 < rates[code] < np.inf:
                    raise self._source.error(
                        f"the rate {shown(cell)} is not a positive number. Correct or empty it.",
                        place=self._first_place(chunk, column, texts, code),
                    )
        return rates[texts.codes]

    def _tidied(self, chunk: Chunk, column: Column) -> Texts:
        layout, texts = self._layout, chunk.texts(column)
        cells = texts.distinct
        if len(longest := max(cells, key=len)) > MAX_FIELD:
            raise self._source.error(
                f"the field is over {MAX_FIELD:,} characters, which is the limit.",
                place=self._first_place(chunk, column, texts, cells.index(longest)),
            )
        if not layout.exported:
            tidy = number_label if column.kind == Kind.NUMBER else text_label
            cells = list(map(tidy, cells))
        elif self._unit == "line":
            cells = [cell[1:] if _DEFUSED.match(cell) else cell for cell in cells]
        return Texts(cells, texts.codes)

    def _named(self, chunk: Chunk, columns: list[Column]) -> Texts | None:
        """Several columns make a name such as "pump-1/pressure"."""
        parts = [self._tidied(chunk, column) for column in columns]
        if len(parts) < 2:
            return parts[0] if parts else None
        return Texts.of(map("/".join, zip(*(part.cells() for part in parts), strict=True)))

    def _ids(self, chunk: Chunk) -> Array | None:
        column = self._layout.id
        if column is None:
            return None
        texts = chunk.texts(column)
        ids = list(map(whole_number, texts.distinct))
        if None in ids:
            code = ids.index(None)
            raise self._source.error(
                f"the id {shown(texts.distinct[code])} is not a whole number of 64 bits. "
                f"If these are names, use --label-column {column.position + 1}.",
                place=self._first_place(chunk, column, texts, code),
            )
        return np.array(ids, np.int64)[texts.codes]

    def _moments(self, chunk: Chunk) -> Array | None:
        columns = self._layout.time
        if not columns:
            return None
        texts = chunk.cells[columns[0].position]
        if len(columns) > 1:
            texts = Texts.of(joined([chunk.texts(column).cells() for column in columns]))
        if not isinstance(texts, Texts):
            return texts
        place = partial(self._first_place, chunk, columns[0], texts)
        return self._times.parse(texts.distinct, place)[texts.codes]
