"""Data frames of pandas and polars as sources of series, by the rules for tables."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ...kernels.numbers import Texts
from ..batch import BATCH_BYTES, Array, Batch
from ..source.file import Source
from ..source.options import Options
from ..tables.cells import NumberParser
from ..tables.chunks import Chunk, ChunkConverter, parse_text_column
from ..tables.columns import OPAQUE, SAMPLE_CELLS, SAMPLE_ROWS, Column
from ..tables.dates import TimeParser
from ..tables.inference.choose import infer_layout
from ..tables.layout import Layout


def is_frame(item: Any) -> bool:
    """Nothing is imported: an object of a library's class has loaded that library already."""
    classes = (getattr(sys.modules.get(name), "DataFrame", ()) for name in ("pandas", "polars"))
    return isinstance(item, tuple(classes))


def _is_numeric(frame: Any) -> bool:
    return all(
        kind.kind in "biuf" if hasattr(kind, "kind") else kind.is_numeric() for kind in frame.dtypes
    )


def frame_items(
    frame: Any, length: int | None, channels: int, given: dict[str, Any]
) -> Iterable[Any]:
    """Give batches; or the frame as one array, if it is all numbers in the shape of the index."""
    rows, width = frame.shape
    shaped = _is_numeric(frame) and (length in (None, width) or (rows, width) == (length, 1))
    shaped = shaped and (channels == 1 or rows == channels)
    if shaped and not given and all(np.isfinite(_array(c)).all() for c in _columns(frame)):
        return [np.asarray(frame)]
    options = {key: value for key, value in given.items() if key != "report"}
    plain = shaped and channels == 1 and width > 1 and set(options) <= {"missing", "missing_value"}
    source = Source("the frame", Options(length=length, **options))
    if channels > 1 and not source.options.picks_channels:
        source.options.channels = "all"

    def batches() -> Iterator[Batch]:
        yield from _batches(source, frame, plain)
        if report := given.get("report"):
            report(source.report_line())

    return batches()


def _columns(frame: Any) -> list[Any]:
    return (
        [column for _, column in frame.items()] if hasattr(frame, "iloc") else frame.get_columns()
    )


def _batches(source: Source, frame: Any, plain: bool) -> Iterator[Batch]:
    """An index of pandas counts as columns, unless it only numbers the rows.

    `plain` says that every column holds values, and that the index is no part of the table.
    """
    options = source.options
    if options.skip or options.header_line or options.array or options.header is False:
        raise source.error("--skip, --header-line, --no-header and --array are for files.")
    if hasattr(frame, "iloc"):
        index = frame.index
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        levels = [level for level in levels if level.name or level.dtype.kind not in "iu"]
        named = [(level.name or "", level.to_series()) for level in levels if not plain]
        named += frame.items()
        names, columns = [str(name) for name, _ in named], [column.iloc for _, column in named]
    else:
        names, columns = frame.columns, frame.get_columns()
    if not len(frame) or not names:
        return
    count = min(SAMPLE_ROWS, max(SAMPLE_CELLS // len(names), 20))
    cells = [_texts(_array(column[:count])).cells() for column in columns]
    if plain:
        every = [Column(number, name, []) for number, name in enumerate(names)]
        layout = Layout("wide", every, values=every, label=[], time=[], series=[])
        layout.report(source)
    else:
        layout = infer_layout(source, names, list(zip(*cells, strict=True)))
    numbers = NumberParser(source, ",")
    step = max(BATCH_BYTES // (8 * len(names)), 1)

    def values(column: Column, start: int) -> Array:
        array = _array(columns[column.position][start : start + step])
        return (
            array
            if array.dtype.kind in "biuf"
            else parse_text_column(numbers, column, _texts(array), start)
        )

    def chunk(start: int) -> Chunk:
        stop, found = min(start + step, len(frame)), {}
        for number in layout.text_positions:
            array = _array(columns[number][start:stop])
            timed = [column.position for column in layout.time] == [number]
            found[number] = _times(array) if timed else _texts(array)
        table = np.stack([values(column, start) for column in layout.values], axis=1)
        return Chunk(table, found, np.arange(start, stop))

    table = ChunkConverter(source, layout, TimeParser(source, numbers), unit="row")
    yield from table.batches(map(chunk, range(0, len(frame), step)))


def _array(column: Any) -> Array:
    """Dates are in UTC. Numbers with nulls are floats, and other nulls are None."""
    if not hasattr(column, "iloc"):
        nested = column.dtype.is_nested()
        return np.full(len(column), OPAQUE) if nested else np.asarray(column.to_numpy())
    kind = column.dtype.kind
    if kind == "M" and column.dt.tz is not None:
        column = column.dt.tz_convert(None)
    if kind in "biuf" and column.hasnans and not isinstance(column.dtype, np.dtype):
        return np.asarray(column.to_numpy(np.float64, na_value=np.nan))
    if kind in "biuf":  # unasked, pandas 2.0 gives objects for a nullable column
        return np.asarray(column.to_numpy(getattr(column.dtype, "numpy_dtype", None)))
    if kind in "Mm":
        return np.asarray(column.to_numpy())
    return np.asarray(column.to_numpy(object, na_value=None))


def _texts(array: Array) -> Texts:
    if array.dtype.kind == "O":
        return Texts.of(map(_text, array))
    if array.dtype.kind == "m":
        array = array.astype("timedelta64[ns]").astype(np.int64)
    missing = (array != array).tolist()
    return Texts.of(
        "" if gap else c for c, gap in zip(array.astype(str).tolist(), missing, strict=True)
    )


def _text(cell: object) -> str:
    if isinstance(cell, list | tuple | dict | bytes | np.ndarray):
        return OPAQUE
    return "" if cell is None else str(cell)


def _times(array: Array) -> Texts | Array:
    """Times go as text, to be refused in their place, if some are missing or out of range."""
    if (
        array.dtype.kind == "M"
        and (array.astype("datetime64[ns]").astype(array.dtype) == array).all()
    ):
        return array.astype("datetime64[ns]")
    return array.astype(np.int64) if array.dtype.kind == "i" else _texts(array)
