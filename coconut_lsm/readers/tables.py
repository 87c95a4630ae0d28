"""From the columns of a table, whatever its format, to batches."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .batch import Array, Batch
from .cells import MAX_FIELD, number_label, text_label, whole_number
from .columns import Layout
from .dates import Times
from .long_form import Points, regrouped
from .shaping import Piece, Rows, from_rows, from_signal
from .source import Source, shown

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
    cells: Mapping[int, Sequence[str] | Array]
    lines: Array


class Table:
    """Turns chunks into batches.

    `unit` is what the file's rows are called: line or row. `columns` is False where a series is
    one list, whose values have positions and not columns.
    """

    def __init__(
        self, source: Source, layout: Layout, times: Times, unit: str = "line", columns: bool = True
    ) -> None:
        self._source, self._layout, self._times = source, layout, times
        self._unit, self._columns = unit, columns

    def batches(self, chunks: Iterable[Chunk]) -> Iterator[Batch]:
        source, layout = self._source, self._layout
        chunks = (chunk for chunk in chunks if len(chunk.lines))
        if layout.form == "wide":
            return from_rows(source, map(self.rows, chunks))
        if layout.form != "long" and not layout.time:
            pieces = map(self._piece, chunks)
            return from_signal(source, pieces, recording=layout.form == "recording")
        return regrouped(
            source, map(self._points, chunks), lambda line: self._place(line, layout.values[0])
        )

    def _place(self, line: int, column: int | None = None) -> str:
        within = f", column {column + 1}" if column is not None and self._columns else ""
        return f"{self._unit} {line}{within}"

    def rows(self, chunk: Chunk) -> Rows:
        columns = self._layout.values

        def place(row: int, position: int | None) -> str:
            if position is None:
                return self._place(chunk.lines[row])
            if not self._columns:
                return f"{self._place(chunk.lines[row])}, position {position}"
            beyond = max(position - len(columns) + 1, 0)
            return self._place(chunk.lines[row], columns[position - beyond] + beyond)

        times = self._moments(chunk)
        if times is not None and times.dtype.kind == "f":
            raise self._source.error(
                "the time of a series must be a date or a whole number. Use --time-column none.",
                self._place(chunk.lines[(times % 1).argmax()], self._layout.time[0]),
            )
        return Rows(chunk.values, place, self._labels(chunk), times, self._ids(chunk))

    def _piece(self, chunk: Chunk) -> Piece:
        column = self._layout.values[0]
        values = np.asarray(chunk.values)[:, 0]
        return Piece(self._source.stem, values, lambda row: self._place(chunk.lines[row], column))

    def _points(self, chunk: Chunk) -> Points:
        layout = self._layout
        keys: Sequence[str] | None = None
        ids = self._ids(chunk)
        if ids is not None:
            keys = list(map(str, ids.tolist()))
        elif layout.series is not None:
            keys = self._texts(chunk, layout.series, layout.classes)
            if "" in keys:
                raise self._source.error(
                    "the name of the series is missing. Fill it in on every row.",
                    self._place(chunk.lines[keys.index("")], layout.series),
                )
        labels = keys if layout.label == layout.series and ids is None else self._labels(chunk)
        values = np.asarray(chunk.values)[:, 0]
        return Points(keys, labels, ids is not None, self._moments(chunk), values, chunk.lines)

    def _texts(self, chunk: Chunk, column: int, classes: bool) -> list[str]:
        cells = chunk.cells[column]
        if max(map(len, cells)) > MAX_FIELD:
            row = max(range(len(cells)), key=lambda row: len(cells[row]))
            raise self._source.error(
                f"the field is over {MAX_FIELD:,} characters, which is the limit.",
                self._place(chunk.lines[row], column),
            )
        if self._layout.exported and self._unit == "row":
            return list(cells)
        if self._layout.exported:
            return [cell[1:] if _DEFUSED.match(cell) else cell for cell in cells]
        tidy = number_label if classes and column == self._layout.label else text_label
        tidied = {cell: tidy(cell) for cell in set(cells)}
        return list(map(tidied.__getitem__, cells))

    def _labels(self, chunk: Chunk) -> list[str] | None:
        column = self._layout.label
        return None if column is None else self._texts(chunk, column, self._layout.classes)

    def _ids(self, chunk: Chunk) -> Array | None:
        column = self._layout.id
        if column is None:
            return None
        cells = chunk.cells[column]
        numbers = {cell: whole_number(cell) for cell in set(cells)}
        ids = list(map(numbers.__getitem__, cells))
        if None in ids:
            row = ids.index(None)
            raise self._source.error(
                f"the id {shown(cells[row])} is not a whole number of 64 bits. "
                f"If these are names, use --label-column {column + 1}.",
                self._place(chunk.lines[row], column),
            )
        return np.array(ids, np.int64)

    def _moments(self, chunk: Chunk) -> Array | None:
        columns = self._layout.time
        if not columns:
            return None
        cells = chunk.cells[columns[0]]
        if len(columns) > 1:
            clocks = chunk.cells[columns[1]]
            cells = [f"{day} {clock}" for day, clock in zip(cells, clocks, strict=True)]
        if isinstance(cells, np.ndarray):
            return cells
        return self._times.parse(cells, lambda row: self._place(chunk.lines[row], columns[0]))
