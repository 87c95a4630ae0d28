"""Read Parquet through pyarrow: an ordinary table, or one that holds each series as a list."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...kernels.numbers import Texts
from ..batch import BATCH_BYTES, Array, Batch
from ..source.source import Source
from ..tables.cells import NumberParser
from ..tables.chunks import Chunk, ChunkConverter, parse_text_column
from ..tables.columns import OPAQUE, Column
from ..tables.dates import TimeParser
from ..tables.inference.choose import infer_layout
from ..tables.inference.list_columns import choose_list_column, list_layout
from ..tables.layout import Layout

_SAMPLE_ROWS = 64
_MAX_CHUNK_ROWS = 1 << 16
_BUFFER_BYTES = 1 << 14


def read_parquet(source: Source) -> Iterator[Batch]:
    parquet = source.import_library("pyarrow.parquet", "parquet")
    arrow = source.import_library("pyarrow", "parquet")
    source.import_library("pyarrow.compute", "parquet")
    with source.random_access() as file:
        try:
            table = parquet.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
            yield from _read_table(source, arrow, table)
        except (arrow.ArrowException, UnicodeDecodeError) as error:
            raise source.error(f"pyarrow cannot read it: {error}") from error


def _read_table(source: Source, arrow: Any, table: Any) -> Iterator[Batch]:
    names = table.schema_arrow.names
    sample = next(table.iter_batches(_SAMPLE_ROWS, use_threads=False), None)
    if sample is None:
        return
    layout, list_position = _find_layout(source, arrow, names, sample)
    row_bytes = max(sample.nbytes // len(sample), 8 * len(names))
    chunk_rows = min(max(BATCH_BYTES // row_bytes, 1), _MAX_CHUNK_ROWS)
    # A time that is split over several columns is joined as text, so only a whole one stays typed.
    time_columns = [*layout.time, *layout.exported_times[:1]] if len(layout.time) == 1 else []
    time_positions = [column.position for column in time_columns]
    numbers = NumberParser(source, ",")

    def value_column(rows: Any, column: Column, first_row: int) -> Array:
        cells = rows.column(column.position)
        if arrow.types.is_string(cells.type) or arrow.types.is_large_string(cells.type):
            return parse_text_column(numbers, column, _as_texts(arrow, cells), first_row)
        return _as_numbers(arrow, cells)

    def other_column(rows: Any, position: int) -> Texts | Array:
        cells = rows.column(position)
        times = _as_times(arrow, cells) if position in time_positions else None
        return _as_texts(arrow, cells) if times is None else times

    def chunks() -> Iterator[Chunk]:
        first_row = 0
        for rows in table.iter_batches(chunk_rows, use_threads=False):
            values: Array | list[Array]
            if list_position is None:
                columns = [value_column(rows, column, first_row) for column in layout.values]
                values = np.stack(columns, axis=1)
            else:
                values = _as_series(source, arrow, rows.column(list_position))
            cells = {position: other_column(rows, position) for position in layout.text_positions}
            yield Chunk(values, cells, np.arange(first_row, first_row + len(rows)))
            first_row += len(rows)
            source.report_fraction(first_row, table.metadata.num_rows)

    times = TimeParser(source, NumberParser(source, ","))
    converter = ChunkConverter(
        source, layout, times, unit="row", values_have_columns=list_position is None
    )
    yield from converter.batches(chunks())


def _find_layout(
    source: Source, arrow: Any, names: list[str], sample: Any
) -> tuple[Layout, int | None]:
    """Return the table's layout, and the position of the column of series, if there is one."""
    cells = [_sample_cells(arrow, column) for column in sample.columns]
    types = [_storage_type(column_type) for column_type in sample.schema.types]
    list_names = [
        name
        for name, column_type in zip(names, types, strict=True)
        if _is_list_of_numbers(arrow, column_type)
    ]
    columns = []
    if list_names:
        columns = [Column(position, name, cells[position]) for position, name in enumerate(names)]
    for column in columns:
        column.role = "list" if arrow.types.is_nested(types[column.position]) else ""
    scalar_columns = [column for column in columns if not column.role]
    series_name = choose_list_column(source, list_names, scalar_columns)
    if series_name is None:
        return infer_layout(source, names, list(zip(*cells, strict=True))), None
    return list_layout(source, columns, series_name), names.index(series_name)


def _storage_type(column_type: Any) -> Any:
    """Return the type behind an extension type. A tensor, for example, is stored as a list."""
    return getattr(column_type, "storage_type", column_type)


def _is_list_of_numbers(arrow: Any, column_type: Any) -> bool:
    types = arrow.types
    list_tests = (types.is_list, types.is_large_list, types.is_fixed_size_list)
    if not any(test(column_type) for test in list_tests):
        return False
    item_type = column_type.value_type
    return bool(types.is_floating(item_type) or types.is_integer(item_type))


def _sample_cells(arrow: Any, column: Any) -> list[str]:
    """Return a column's cells as text. Nested and binary cells are marked to be left out."""
    types = arrow.types
    opaque_tests = (
        types.is_binary,
        types.is_large_binary,
        types.is_fixed_size_binary,
        types.is_nested,
        types.is_fixed_size_list,  # pyarrow 14 does not count this type as nested.
    )
    column_type = _storage_type(column.type)
    if any(test(column_type) for test in opaque_tests):
        return [OPAQUE] * len(column)
    return _as_texts(arrow, column).cells()


def _as_texts(arrow: Any, column: Any) -> Texts:
    encoded = column.cast(arrow.string()).fill_null("").dictionary_encode()
    return Texts(encoded.dictionary.to_pylist(), np.asarray(encoded.indices, np.int64))


def _as_times(arrow: Any, column: Any) -> Array | None:
    """Return a column of dates or integers as an array, or None if it must be parsed as text.

    A column with nulls or with dates out of range gives None, so that the text parser refuses it
    and names the row.
    """
    types = arrow.types
    if column.null_count:
        return None
    if types.is_timestamp(column.type) or types.is_date(column.type):
        try:
            column = column.cast(arrow.timestamp("ns", getattr(column.type, "tz", None)))
        except arrow.ArrowInvalid:
            return None
        return np.asarray(column.cast(arrow.int64())).view("datetime64[ns]")
    if types.is_signed_integer(column.type) or types.is_duration(column.type):
        return np.asarray(column.cast(arrow.int64()))
    return None


def _as_numbers(arrow: Any, column: Any) -> Array:
    if not (arrow.types.is_floating(column.type) or arrow.types.is_integer(column.type)):
        column = column.cast(arrow.float64())
    return np.asarray(column.to_numpy(zero_copy_only=False))


def _as_series(source: Source, arrow: Any, column: Any) -> Array | list[Array]:
    """Return a column of lists as one array, or as a list of arrays if their lengths differ.

    A cell may also be a tensor of the shape `(channels, length)`.
    """
    if len(getattr(column.type, "shape", ())) == 2:
        tensors = np.array(column.to_numpy_ndarray())
        picked = source.pick_numbered_channels(tensors.shape[1])
        return tensors[:, picked] if len(picked) > 1 else tensors[:, picked[0]]
    source.pick_numbered_channels(1)  # This refuses an option that picks another channel.
    column = getattr(column, "storage", column)
    values = np.array(_as_numbers(arrow, column.flatten()))
    lengths = np.asarray(arrow.compute.list_value_length(column).fill_null(0))
    if (lengths == lengths[0]).all():
        return values.reshape(len(column), lengths[0])
    return np.split(values, np.cumsum(lengths[:-1]))
