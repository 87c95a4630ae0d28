"""Parquet through pyarrow: a table in any of the three forms, or one with a column of lists."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..kernels.numbers import Texts
from . import names as words
from .batch import BATCH_BYTES, Array, Batch
from .cells import Numbers
from .columns import plan, plan_lists
from .dates import Times
from .source import Source, listed, shown
from .tables import Chunk, Table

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
    listed_column = _list_column(source, arrow, sample)
    columns = [_sample_cells(arrow, column) for column in sample.columns]
    if listed_column is None:
        layout = plan(source, names, list(zip(*columns, strict=True)))
    else:
        source.numbered_channels(1)
        source.note(f"values in {shown(names[listed_column])}")
        nested = [c for c, kind in enumerate(sample.schema.types) if arrow.types.is_nested(kind)]
        layout = plan_lists(source, names, nested, columns.__getitem__)
    row_bytes = max(sample.nbytes // len(sample), 8 * len(names))
    rows = min(max(BATCH_BYTES // row_bytes, 1), _MOST_ROWS)

    timed = (*layout.time, *layout.clock[:1]) if len(layout.time) == 1 else ()

    def chunks() -> Iterator[Chunk]:
        done = 0
        for part in file.iter_batches(rows, use_threads=False):
            values: Array | list[Array]
            if listed_column is None:
                values = np.stack([_numbers(arrow, part.column(c)) for c in layout.values], axis=1)
            else:
                values = _lists(arrow, part.column(listed_column))
            cells: dict[int, Texts | Array] = {}
            for column in layout.texts:
                typed = _times(arrow, part.column(column)) if column in timed else None
                cells[column] = _texts(arrow, part.column(column)) if typed is None else typed
            yield Chunk(values, cells, np.arange(done, done + len(part)))
            done += len(part)
            source.advance_share(done, file.metadata.num_rows)

    times = Times(source, Numbers(source, ","))
    table = Table(source, layout, times, unit="row", columns=listed_column is None)
    yield from table.batches(chunks())


def _is_list(arrow: Any, kind: Any) -> bool:
    types = arrow.types
    return bool(types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind))


def _list_column(source: Source, arrow: Any, sample: Any) -> int | None:
    def holds_numbers(kind: Any) -> bool:
        return _is_list(arrow, kind) and (
            arrow.types.is_floating(kind.value_type) or arrow.types.is_integer(kind.value_type)
        )

    names = sample.schema.names
    found = [column for column, kind in enumerate(sample.schema.types) if holds_numbers(kind)]
    if not found:
        return None
    wanted = source.options.array
    chosen = [column for column in found if wanted in (None, names[column])]
    if len(chosen) == 1:
        return chosen[0]
    usual = words.first_named(names, chosen, (*words.VALUE, "target"))
    if usual is None:
        raise source.error(
            f"the lists are {listed([names[column] for column in found])}. "
            "Pick one of them with --array."
        )
    return usual


def _sample_cells(arrow: Any, column: Any) -> list[str]:
    if arrow.types.is_nested(column.type) or arrow.types.is_binary(column.type):
        return ["(nested)"] * len(column)
    times = _times(arrow, column)
    return _texts(arrow, column).cells() if times is None else times.astype(str).tolist()


def _texts(arrow: Any, column: Any) -> Texts:
    encoded = column.cast(arrow.string()).fill_null("").dictionary_encode()
    return Texts(encoded.dictionary.to_pylist(), np.asarray(encoded.indices, np.int64))


def _times(arrow: Any, column: Any) -> Array | None:
    """Return a typed column of times as an array. One with holes goes as text, and is refused."""
    kind, types = column.type, arrow.types
    if column.null_count:
        return None
    if types.is_timestamp(kind) or types.is_date(kind):
        column = column.cast(arrow.timestamp("ns", getattr(kind, "tz", None)))
        return np.asarray(column.cast(arrow.int64())).view("datetime64[ns]")
    if types.is_signed_integer(kind) or types.is_duration(kind):
        return np.asarray(column.cast(arrow.int64()))
    return None


def _numbers(arrow: Any, column: Any) -> Array:
    if not (arrow.types.is_floating(column.type) or arrow.types.is_integer(column.type)):
        column = column.cast(arrow.float64())
    return np.asarray(column.to_numpy(zero_copy_only=False))


def _lists(arrow: Any, column: Any) -> Array | list[Array]:
    flat = np.array(_numbers(arrow, column.flatten()))
    lengths = np.asarray(arrow.compute.list_value_length(column).fill_null(0))
    if (lengths == lengths[0]).all():
        return flat.reshape(len(column), lengths[0])
    return np.split(flat, np.cumsum(lengths[:-1]))
