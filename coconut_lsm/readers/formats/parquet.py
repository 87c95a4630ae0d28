"""Parquet through pyarrow: a table in any of the three forms, or one with a column of lists."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...kernels.numbers import Texts
from ..batch import BATCH_BYTES, Array, Batch
from ..source.file import Source
from ..tables.cells import NumberParser
from ..tables.chunks import Chunk, ChunkConverter, parse_text_column
from ..tables.columns import OPAQUE, Column
from ..tables.dates import TimeParser
from ..tables.inference.choose import infer_layout
from ..tables.inference.list_columns import choose_list_column, list_layout

_SAMPLE_ROWS = 64
_MOST_ROWS = 1 << 16


def read_parquet(source: Source) -> Iterator[Batch]:
    parquet = source.library("pyarrow.parquet", "parquet")
    arrow = source.library("pyarrow", "parquet")
    source.library("pyarrow.compute", "parquet")
    with source.seekable() as file:
        try:
            table = parquet.ParquetFile(file, buffer_size=1 << 14, pre_buffer=False)
            yield from _batches(source, arrow, table)
        except (arrow.ArrowException, UnicodeDecodeError) as error:
            raise source.error(f"pyarrow cannot read it: {error}") from error


def _batches(source: Source, arrow: Any, file: Any) -> Iterator[Batch]:
    names = file.schema_arrow.names
    sample = next(file.iter_batches(_SAMPLE_ROWS, use_threads=False), None)
    if sample is None:
        return
    cells = [_sample_cells(arrow, column) for column in sample.columns]
    kinds = [getattr(kind, "storage_type", kind) for kind in sample.schema.types]  # of a tensor
    lists = [name for name, kind in zip(names, kinds, strict=True) if _holds_numbers(arrow, kind)]
    columns = [Column(number, name, cells[number]) for number, name in enumerate(names) if lists]
    for column in columns:
        column.role = "list" if arrow.types.is_nested(kinds[column.position]) else ""
    wanted = choose_list_column(source, lists, [column for column in columns if not column.role])
    listed_column = None if wanted is None else names.index(wanted)
    if listed_column is None:
        layout = infer_layout(source, names, list(zip(*cells, strict=True)))
    else:
        layout = list_layout(source, columns, wanted)
    row_bytes = max(sample.nbytes // len(sample), 8 * len(names))
    rows = min(max(BATCH_BYTES // row_bytes, 1), _MOST_ROWS)

    timed = [
        c.position for c in (*layout.time, *layout.exported_times[:1]) if len(layout.time) == 1
    ]

    parser = NumberParser(source, ",")

    def numbers(part: Any, column: Column, done: int) -> Array:
        cells = part.column(column.position)
        if not (arrow.types.is_string(cells.type) or arrow.types.is_large_string(cells.type)):
            return _numbers(arrow, cells)
        return parse_text_column(parser, column, _texts(arrow, cells), done)

    def chunks() -> Iterator[Chunk]:
        done = 0
        for part in file.iter_batches(rows, use_threads=False):
            values: Array | list[Array]
            if listed_column is None:
                values = np.stack([numbers(part, c, done) for c in layout.values], axis=1)
            else:
                values = _lists(source, arrow, part.column(listed_column))
            cells: dict[int, Texts | Array] = {}
            for column in layout.text_positions:
                typed = _times(arrow, part.column(column)) if column in timed else None
                cells[column] = _texts(arrow, part.column(column)) if typed is None else typed
            yield Chunk(values, cells, np.arange(done, done + len(part)))
            done += len(part)
            source.advance_share(done, file.metadata.num_rows)

    times = TimeParser(source, NumberParser(source, ","))
    table = ChunkConverter(
        source, layout, times, unit="row", values_have_columns=listed_column is None
    )
    yield from table.batches(chunks())


def _holds_numbers(arrow: Any, kind: Any) -> bool:
    types = arrow.types
    if not (types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)):
        return False
    return bool(types.is_floating(kind.value_type) or types.is_integer(kind.value_type))


def _sample_cells(arrow: Any, column: Any) -> list[str]:
    """Lists and bytes are left out of a table."""
    types, kind = arrow.types, getattr(column.type, "storage_type", column.type)
    binary = (
        types.is_binary(kind) or types.is_large_binary(kind) or types.is_fixed_size_binary(kind)
    )
    nested = types.is_nested(kind) or types.is_fixed_size_list(kind)  # pyarrow 14 tells them apart
    return [OPAQUE] * len(column) if binary or nested else _texts(arrow, column).cells()


def _texts(arrow: Any, column: Any) -> Texts:
    encoded = column.cast(arrow.string()).fill_null("").dictionary_encode()
    return Texts(encoded.dictionary.to_pylist(), np.asarray(encoded.indices, np.int64))


def _times(arrow: Any, column: Any) -> Array | None:
    """Return a typed column of times as an array. One with holes goes as text, and is refused."""
    kind, types = column.type, arrow.types
    if column.null_count:
        return None
    if types.is_timestamp(kind) or types.is_date(kind):
        try:
            column = column.cast(arrow.timestamp("ns", getattr(kind, "tz", None)))
        except arrow.ArrowInvalid:  # beyond the years that nanoseconds reach
            return None
        return np.asarray(column.cast(arrow.int64())).view("datetime64[ns]")
    if types.is_signed_integer(kind) or types.is_duration(kind):
        return np.asarray(column.cast(arrow.int64()))
    return None


def _numbers(arrow: Any, column: Any) -> Array:
    if not (arrow.types.is_floating(column.type) or arrow.types.is_integer(column.type)):
        column = column.cast(arrow.float64())
    return np.asarray(column.to_numpy(zero_copy_only=False))


def _lists(source: Source, arrow: Any, column: Any) -> Array | list[Array]:
    """A tensor of two dimensions is `(channels, length)`."""
    if len(getattr(column.type, "shape", ())) == 2:
        tensors = np.array(column.to_numpy_ndarray())
        picked = source.numbered_channels(tensors.shape[1])
        return tensors[:, picked if picked[1:] else picked[0]]
    source.numbered_channels(1)
    column = getattr(column, "storage", column)
    flat = np.array(_numbers(arrow, column.flatten()))
    lengths = np.asarray(arrow.compute.list_value_length(column).fill_null(0))
    if (lengths == lengths[0]).all():
        return flat.reshape(len(column), lengths[0])
    return np.split(flat, np.cumsum(lengths[:-1]))
