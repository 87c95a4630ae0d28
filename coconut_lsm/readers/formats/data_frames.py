"""Read series from the data frames of pandas and polars, by the same rules as from a table file."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ...kernels.numbers import Texts
from ...messages import Option, joined
from ..batch import BATCH_BYTES, Array, Batch
from ..source.options import Options
from ..source.source import Source
from ..tables.cells import NumberParser
from ..tables.chunks import Chunk, ChunkConverter, parse_text_column
from ..tables.columns import OPAQUE, SAMPLE_CELLS, SAMPLE_ROWS, Column
from ..tables.dates import TimeParser
from ..tables.inference.choose import infer_layout
from ..tables.layout import Layout

_MIN_SAMPLE_ROWS = 20
_MISSING_VALUE_OPTIONS = {"missing", "missing_value"}


def is_frame(item: Any) -> bool:
    """Return whether an object is a data frame of pandas or polars.

    This imports neither library. If the object is such a frame, its library is already loaded.
    """
    classes = (getattr(sys.modules.get(name), "DataFrame", ()) for name in ("pandas", "polars"))
    return isinstance(item, tuple(classes))


def frame_items(
    frame: Any, length: int | None, channels: int, given: dict[str, Any]
) -> Iterable[Any]:
    """Return a frame's series as batches, for an index of this length and number of channels.

    `given` holds the caller's options for `read`. If there are none, and the frame is all finite
    numbers in the shape of the index, the only item is the frame as an array.
    """
    fits_index = _is_numeric(frame) and _has_shape_of_index(frame, length, channels)
    if fits_index and not given and _is_finite(frame):
        return [np.asarray(frame)]
    options = {key: value for key, value in given.items() if key != "report"}
    has_series_as_rows = fits_index and channels == 1 and frame.shape[1] > 1
    all_values = has_series_as_rows and set(options) <= _MISSING_VALUE_OPTIONS
    source = Source("the frame", Options(length=length, **options))
    if channels > 1 and not source.options.picks_channels:
        source.options.channels = "all"

    def batches() -> Iterator[Batch]:
        yield from _read_as_table(source, frame, all_values)
        if report := given.get("report"):
            report(source.report_line())

    return batches()


def _is_pandas(frame_or_column: Any) -> bool:
    return hasattr(frame_or_column, "iloc")


def _is_numeric(frame: Any) -> bool:
    return all(
        dtype.kind in "biuf" if hasattr(dtype, "kind") else dtype.is_numeric()
        for dtype in frame.dtypes
    )


def _has_shape_of_index(frame: Any, length: int | None, channels: int) -> bool:
    rows, columns = frame.shape
    has_length = length in (None, columns) or frame.shape == (length, 1)
    return has_length and (channels == 1 or rows == channels)


def _is_finite(frame: Any) -> bool:
    columns = [column for _, column in frame.items()] if _is_pandas(frame) else frame.get_columns()
    return all(np.isfinite(_as_array(column)).all() for column in columns)


def _read_as_table(source: Source, frame: Any, all_values: bool) -> Iterator[Batch]:
    """Read a frame as a table.

    `all_values` says that each row is a series and every column holds values. The layout is then
    not inferred, and a pandas index is ignored.
    """
    _refuse_file_options(source)
    names, columns = _named_columns(frame, with_index=not all_values)
    if not len(frame) or not names:
        return
    if all_values:
        value_columns = [Column(position, name, []) for position, name in enumerate(names)]
        layout = Layout("wide", value_columns, values=value_columns, label=[], time=[], series=[])
        layout.report(source)
    else:
        sample_rows = min(SAMPLE_ROWS, max(SAMPLE_CELLS // len(names), _MIN_SAMPLE_ROWS))
        sample = [_as_texts(_as_array(column[:sample_rows])).cells() for column in columns]
        layout = infer_layout(source, names, list(zip(*sample, strict=True)))
    time_positions = [column.position for column in layout.time]
    numbers = NumberParser(source, ",")
    chunk_rows = max(BATCH_BYTES // (8 * len(names)), 1)

    def value_column(column: Column, start: int, stop: int) -> Array:
        array = _as_array(columns[column.position][start:stop])
        if array.dtype.kind in "biuf":
            return array
        return parse_text_column(numbers, column, _as_texts(array), start)

    def other_column(position: int, start: int, stop: int) -> Texts | Array:
        array = _as_array(columns[position][start:stop])
        return _as_times(array) if time_positions == [position] else _as_texts(array)

    def chunk_from(start: int) -> Chunk:
        stop = min(start + chunk_rows, len(frame))
        cells = {
            position: other_column(position, start, stop) for position in layout.text_positions
        }
        values = np.stack([value_column(column, start, stop) for column in layout.values], axis=1)
        return Chunk(values, cells, np.arange(start, stop))

    converter = ChunkConverter(source, layout, TimeParser(source, numbers), unit="row")
    yield from converter.batches(map(chunk_from, range(0, len(frame), chunk_rows)))


def _refuse_file_options(source: Source) -> None:
    options = source.options
    if options.skip or options.header_line or options.array or options.header is False:
        line_options = joined(
            ", ", [Option("skip"), Option("header_line"), Option("header", False)]
        )
        raise source.error(line_options, " and ", Option("array"), " are for files.")


def _named_columns(frame: Any, with_index: bool) -> tuple[list[str], list[Any]]:
    """Return the names of the columns, and the columns in a form that is sliced by position.

    With `with_index`, each level of a pandas index is a column, unless it only numbers the rows.
    """
    if not _is_pandas(frame):
        return frame.columns, frame.get_columns()
    named = []
    if with_index:
        for number in range(frame.index.nlevels):
            level = frame.index.get_level_values(number)
            if level.name or level.dtype.kind not in "iu":
                named.append((level.name or "", level.to_series()))
    named += frame.items()
    return [str(name) for name, _ in named], [column.iloc for _, column in named]


def _as_array(column: Any) -> Array:
    """Convert a column to NumPy, with dates in UTC. A null is NaN among numbers, or else None."""
    if not _is_pandas(column):
        if column.dtype.is_nested():
            return np.full(len(column), OPAQUE)
        return np.asarray(column.to_numpy())
    kind = column.dtype.kind
    if kind == "M" and column.dt.tz is not None:
        column = column.dt.tz_convert(None)
    if kind in "biuf" and column.hasnans and not isinstance(column.dtype, np.dtype):
        return np.asarray(column.to_numpy(np.float64, na_value=np.nan))
    if kind in "biuf":
        # Without a dtype, pandas 2.0 would give Python objects for a nullable column.
        return np.asarray(column.to_numpy(getattr(column.dtype, "numpy_dtype", None)))
    if kind in "Mm":
        return np.asarray(column.to_numpy())
    return np.asarray(column.to_numpy(object, na_value=None))


def _as_texts(array: Array) -> Texts:
    if array.dtype.kind == "O":
        return Texts.of(map(_as_text, array))
    if array.dtype.kind == "m":
        array = array.astype("timedelta64[ns]").astype(np.int64)
    is_missing = (array != array).tolist()  # NaN and NaT are not equal to themselves.
    cells = zip(array.astype(str).tolist(), is_missing, strict=True)
    return Texts.of("" if missing else text for text, missing in cells)


def _as_text(cell: object) -> str:
    if isinstance(cell, list | tuple | dict | bytes | np.ndarray):
        return OPAQUE
    return "" if cell is None else str(cell)


def _as_times(array: Array) -> Texts | Array:
    """Return dates or integers as an array, and anything else as text.

    Dates also become text if any is missing or out of range, so that the text parser refuses it
    and names the row.
    """
    if array.dtype.kind == "M":
        nanoseconds = array.astype("datetime64[ns]")
        if (nanoseconds.astype(array.dtype) == array).all():
            return nanoseconds
    return array.astype(np.int64) if array.dtype.kind == "i" else _as_texts(array)
