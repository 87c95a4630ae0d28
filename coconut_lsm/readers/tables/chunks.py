"""Converts chunks of a table's rows into batches, whatever the format of the table."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...kernels.numbers import Texts
from ...messages import Option
from ..assemble.batches import from_rows, from_signal
from ..assemble.decoded import Rows, SignalChunk, stacked
from ..batch import Array, Batch
from ..source.quoting import shown
from ..source.source import Source
from .cells import (
    MAX_FIELD,
    NumberParser,
    is_missing,
    number_label,
    parse_any_number,
    parse_int64,
    text_label,
)
from .columns import Column
from .dates import TimeParser, join_date_parts
from .kinds import Kind
from .layout import Layout
from .long_form import Samples, group_into_series
from .suspect_values import value_rules

# `export` puts an apostrophe before a label that a spreadsheet would run as a formula.
_ESCAPED_FORMULA = re.compile(r"'+[=+\-@\t\r]")


@dataclass(frozen=True)
class Chunk:
    """Some consecutive rows of a table.

    Attributes:
        values: the layout's columns of values. It is a list of rows if those differ in length.
        cells: the layout's other columns, by position. They are text, except that a typed format
            may give times as an array.
        lines: the number of each row in the file.
    """

    values: Array | Sequence[Array]
    cells: Mapping[int, Texts | Array]
    lines: Array

    def texts(self, column: Column) -> Texts:
        cells = self.cells[column.position]
        return cells if isinstance(cells, Texts) else Texts.of(map(str, cells))


def parse_text_column(numbers: NumberParser, column: Column, texts: Texts, first_row: int) -> Array:
    """Parse values that a typed table holds as text. `first_row` numbers the rows for errors."""
    cells = [cell.strip().removesuffix(column.unit) for cell in texts.distinct]
    rows = list(zip((first_row + texts.first_rows()).tolist(), cells, strict=True))
    numbers.detect_decimal_mark(rows)
    distinct = [numbers.parse(cell, f"row {row}, column {column.title}") for row, cell in rows]
    return np.array(distinct)[texts.codes]


class ChunkConverter:
    """Converts the chunks of one table into batches of series or of recordings.

    Args:
        unit: what errors call a row of the file: "line" in a text file, and otherwise "row".
        values_have_columns: False if each series is one list. Errors then give the position of a
            value in its list, and not a column.
    """

    def __init__(
        self,
        source: Source,
        layout: Layout,
        times: TimeParser,
        unit: str = "line",
        values_have_columns: bool = True,
    ) -> None:
        self._source = source
        self._layout = layout
        self._time_parser = times
        self._unit = unit
        self._is_text_file = unit == "line"
        self._values_have_columns = values_have_columns
        self._value_rules = value_rules(source, layout, self._is_text_file)

    def batches(self, chunks: Iterable[Chunk]) -> Iterator[Batch]:
        source, layout = self._source, self._layout
        chunks = (self._check_values(chunk) for chunk in chunks if len(chunk.lines))
        if layout.form == "wide":
            return from_rows(source, map(self._as_series, chunks))
        if layout.form == "long" or layout.time:
            samples = map(self._as_samples, chunks)
            return group_into_series(source, layout, samples, self._place_of_sample)
        # One signal without times needs neither grouping nor sorting.
        signal = map(self._as_signal, chunks)
        return from_signal(source, signal, recording=layout.form == "recording")

    def _check_values(self, chunk: Chunk) -> Chunk:
        """Turn numeric missing-value markers into NaN, and apply the rules for suspect values."""
        parsed = map(parse_any_number, self._source.options.missing_value)
        if markers := [marker for marker in parsed if marker is not None]:
            if isinstance(chunk.values, np.ndarray):
                chunk = replace(chunk, values=_markers_to_nan(chunk.values, markers))
            else:
                rows = [_markers_to_nan(row, markers) for row in chunk.values]
                chunk = replace(chunk, values=rows)
        for rule in self._value_rules:
            rule.check(chunk.values, chunk.lines)
        return chunk

    def _as_series(self, chunk: Chunk) -> Rows:
        """Convert a chunk in which each row is a series."""
        layout = self._layout
        times = self._times(chunk)
        if times is not None and times.dtype.kind == "f":
            raise self._source.error(
                "the time of a series must be a date or a whole number. Use ",
                Option("time_column", "none"),
                ".",
                place=self._place(chunk.lines[(times % 1).argmax()], layout.time[0]),
            )
        names = self._names(chunk, layout.label)
        labels = None if names is None else names.cells()
        values = chunk.values
        if layout.channels > 1:
            values = np.asarray(values).reshape(len(values), layout.channels, -1)
        return Rows(values, partial(self._place_in_series, chunk), labels, times, self._ids(chunk))

    def _as_signal(self, chunk: Chunk) -> SignalChunk:
        """Convert a chunk that holds the next samples of one signal."""
        values = stacked(list(np.asarray(chunk.values).T))
        return SignalChunk(
            self._source.stem, values, lambda row: self._place_of_sample(chunk.lines[row])
        )

    def _as_samples(self, chunk: Chunk) -> Samples:
        """Convert a chunk whose rows must still be grouped into series, or sorted by time."""
        layout = self._layout
        keys = self._series_keys(chunk)
        if layout.label == layout.series and layout.id is None:
            labels = keys
        else:
            labels = self._names(chunk, layout.label)
        samples = Samples(keys, labels, self._times(chunk), np.asarray(chunk.values), chunk.lines)
        return self._add_exported_times(chunk, samples) if layout.exported_times else samples

    def _series_keys(self, chunk: Chunk) -> Texts | None:
        """Return the name of each row's series, or None if the table is one recording."""
        layout = self._layout
        ids = self._ids(chunk)
        if ids is not None and layout.id is not None:
            # The cells "7" and "7.0" are the same id, so they must get the same key.
            cells = chunk.texts(layout.id)
            return Texts(list(map(str, ids[cells.first_rows()].tolist())), cells.codes)
        keys = self._names(chunk, layout.series)
        if keys is not None and "" in keys.distinct:
            raise self._source.error(
                "the name of the series is missing. Fill it in on every row.",
                place=self._place_of_text(chunk, layout.series[0], keys, keys.distinct.index("")),
            )
        return keys

    def _add_exported_times(self, chunk: Chunk, samples: Samples) -> Samples:
        """Check the steps of an exported recording, and add the dates and rates beside them."""
        steps = np.asarray(samples.times)
        if steps.dtype.kind != "i" or steps.min() < 0:
            are_numbers = steps.dtype.kind in "if"
            row = ((steps < 0) | (steps % 1 != 0)).argmax() if are_numbers else 0
            raise self._source.error(
                "a step must be a whole number from 0. Correct it.",
                place=self._place(chunk.lines[row], self._layout.time[0]),
            )
        dates = np.full(len(steps), "NaT", "datetime64[ns]")
        rates = np.zeros(len(steps))
        if self._source.options.time_column != "none":
            time_column, *rate_columns = self._layout.exported_times
            dates = self._exported_dates(chunk, time_column)
            if rate_columns:
                rates = self._exported_rates(chunk, rate_columns[0])
        return replace(samples, dates=dates, rates=rates)

    def _exported_dates(self, chunk: Chunk, column: Column) -> Array:
        """Return the date of each row, or NaT where the cell is empty."""
        cells = chunk.cells[column.position]
        if not isinstance(cells, Texts) and cells.dtype.kind == "M":
            return cells
        texts = chunk.texts(column)
        dates = np.full(len(texts.distinct), "NaT", "datetime64[ns]")
        filled = [code for code, cell in enumerate(texts.distinct) if not is_missing(cell)]

        def place(index: int) -> str:
            return self._place_of_text(chunk, column, texts, filled[index])

        if filled:
            times = self._time_parser.parse([texts.distinct[code] for code in filled], place)
            if times.dtype.kind != "M":
                raise self._source.error(
                    "this time is not a date. Correct it, or use ",
                    Option("time_column", "none"),
                    ".",
                    place=place(0),
                )
            dates[filled] = times
        return dates[texts.codes]

    def _exported_rates(self, chunk: Chunk, column: Column) -> Array:
        """Return the sample rate of each row, or 0 where the cell is empty."""
        texts = chunk.texts(column)
        rates = np.zeros(len(texts.distinct))
        for code, cell in enumerate(texts.distinct):
            if not is_missing(cell):
                rates[code] = parse_any_number(cell) or 0
                if not 0 < rates[code] < np.inf:
                    raise self._source.error(
                        f"the rate {shown(cell)} is not a positive number. Correct or empty it.",
                        place=self._place_of_text(chunk, column, texts, code),
                    )
        return rates[texts.codes]

    def _names(self, chunk: Chunk, columns: list[Column]) -> Texts | None:
        """Return a name for each row. Several columns make a name such as "pump-1/pressure"."""
        parts = [self._tidy_labels(chunk, column) for column in columns]
        if len(parts) < 2:
            return parts[0] if parts else None
        return Texts.of(map("/".join, zip(*(part.cells() for part in parts), strict=True)))

    def _tidy_labels(self, chunk: Chunk, column: Column) -> Texts:
        texts = chunk.texts(column)
        cells = texts.distinct
        longest = max(cells, key=len)
        if len(longest) > MAX_FIELD:
            raise self._source.error(
                f"the field is over {MAX_FIELD:,} characters, which is the limit.",
                place=self._place_of_text(chunk, column, texts, cells.index(longest)),
            )
        if not self._layout.is_exported:
            tidy = number_label if column.kind == Kind.NUMBER else text_label
            cells = list(map(tidy, cells))
        elif self._is_text_file:
            cells = [cell[1:] if _ESCAPED_FORMULA.match(cell) else cell for cell in cells]
        return Texts(cells, texts.codes)

    def _ids(self, chunk: Chunk) -> Array | None:
        column = self._layout.id
        if column is None:
            return None
        texts = chunk.texts(column)
        ids = list(map(parse_int64, texts.distinct))
        if None in ids:
            code = ids.index(None)
            raise self._source.error(
                f"the id {shown(texts.distinct[code])} is not a whole number of 64 bits. "
                "If these are names, use ",
                Option("label_column", column.position + 1),
                ".",
                place=self._place_of_text(chunk, column, texts, code),
            )
        return np.array(ids, np.int64)[texts.codes]

    def _times(self, chunk: Chunk) -> Array | None:
        columns = self._layout.time
        if not columns:
            return None
        cells = chunk.cells[columns[0].position]
        if len(columns) > 1:
            cells = Texts.of(join_date_parts([chunk.texts(column).cells() for column in columns]))
        if not isinstance(cells, Texts):
            return cells
        place = partial(self._place_of_text, chunk, columns[0], cells)
        return self._time_parser.parse(cells.distinct, place)[cells.codes]

    # The remaining methods say where something is in the file, for errors.

    def _place(self, line: int, column: Column | None = None, columns_beyond: int = 0) -> str:
        """Locate a row, or its cell in `column` or so many `columns_beyond` it."""
        row = f"{self._unit} {line}"
        if column is None or not self._values_have_columns:
            return row
        if column.name and not self._is_text_file:
            return f"{row}, column {column.title}"
        return f"{row}, column {column.position + 1 + columns_beyond}"

    def _place_of_sample(self, line: int) -> str:
        layout = self._layout
        return self._place(line, layout.values[0] if layout.channels == 1 else None)

    def _place_of_text(self, chunk: Chunk, column: Column, texts: Texts, code: int) -> str:
        """Locate the first cell of the column that holds `texts.distinct[code]`."""
        return self._place(chunk.lines[(texts.codes == code).argmax()], column)

    def _place_in_series(self, chunk: Chunk, row: int, position: int | None) -> str:
        """Locate the series in a row of the chunk, or the value at `position` within it."""
        line = chunk.lines[row]
        if position is None:
            return self._place(line)
        if not self._values_have_columns or self._layout.channels > 1:
            return f"{self._place(line)}, position {position}"
        # A row may be longer than those from which the layout was inferred.
        nearest = min(position, len(self._layout.values) - 1)
        return self._place(line, self._layout.values[nearest], position - nearest)


def _markers_to_nan(values: Array, markers: list[float]) -> Array:
    return np.where(sum(values == marker for marker in markers), np.nan, values)
