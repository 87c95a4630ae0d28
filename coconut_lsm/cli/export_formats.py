"""Write the files that `export` makes: .npy, CSV and Parquet."""

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ..errors import InputError
from ..internal import clear_errors, files
from ..kernels.layout import Array
from .cells import csv_cell, time_cells
from .terminal import progress_bar


@dataclass(frozen=True)
class RowChunk:
    """Consecutive rows of the file. A row is a series, or one sample of a recording.

    Attributes:
        keys: the columns that come before the values, by name.
        values: one entry per row. With several channels, the second axis is the channel.
        timing: the time and rate of each sample, which come after the values. They are NaT or NaN
            where they are unknown.
    """

    keys: dict[str, Array]
    values: Array
    timing: dict[str, Array] = field(default_factory=dict)

    @property
    def holds_samples(self) -> bool:
        return "step" in self.keys

    def column_names(self) -> list[str]:
        if self.holds_samples:
            pattern = "value" if self.values.ndim == 1 else "c{}"
        else:
            pattern = "v{}" if self.values.ndim == 2 else "c{}_{}"
        value_names = (pattern.format(*position) for position in np.ndindex(self.values.shape[1:]))
        return [*self.keys, *value_names, *self.timing]

    def flat_values(self) -> Array:
        """Return the values as `(rows, columns)`."""
        return self.values.reshape(len(self.values), math.prod(self.values.shape[1:]))


@dataclass(frozen=True)
class Contents:
    """Everything that is to be exported.

    Each call of `chunks` starts from the first row. It yields at least one chunk, even if there are
    no rows, because the first chunk defines the columns.
    """

    rows: int
    unit: str  # what a row is called: "series" or "sample"
    chunks: Callable[[], Iterator[RowChunk]]


class _NeedsWiderDtype(Exception):
    """A chunk does not fit the dtype in which the file was started."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype


def save(path: str, format: str, contents: Contents) -> None:
    with clear_errors(path), _atomic_file(path) as file:
        _write(file, format, contents)


@contextlib.contextmanager
def _atomic_file(path: str) -> Iterator[IO[bytes]]:
    """Yield a temporary file, which replaces `path` only if the body succeeds."""
    folder, name = os.path.split(os.path.realpath(path))
    if not os.path.isdir(folder):
        raise InputError(f"there is no folder {folder}. Create it, or choose another.")
    partial = os.path.join(folder, f".{name[:50]}.{os.getpid()}.partial")
    with open(partial, "xb") as file:
        try:
            yield file
            file.flush()
            files.system.sync(file.fileno())
            os.replace(partial, os.path.join(folder, name))
        except BaseException:
            os.remove(partial)
            raise


def _write(file: IO[bytes], format: str, contents: Contents) -> None:
    """Write all the rows.

    A binary file has one dtype, but an index may hold several. If a chunk needs a wider dtype, the
    file is started again. Most indexes have one dtype, so this saves them a pass to find it.
    """
    dtype = None
    while True:
        try:
            _write_in_dtype(file, format, contents, dtype)
            return
        except _NeedsWiderDtype as wider:
            dtype = wider.dtype
            file.seek(0)
            file.truncate()
        except UnicodeEncodeError as error:
            raise InputError(
                f"a label or name holds {error.object[error.start]!a}, which is not valid "
                "Unicode. Replace it, or export the values to .npy."
            ) from None


def _write_in_dtype(
    file: IO[bytes], format: str, contents: Contents, dtype: np.dtype[Any] | None
) -> None:
    with progress_bar("exporting", f" {contents.unit}", contents.rows) as bar:
        chunks = contents.chunks()
        if format != "csv":
            chunks = _converted(chunks, dtype)
        first = next(chunks)
        with WRITERS[format](file, first, contents.rows) as write:
            for chunk in itertools.chain([first], chunks):
                write(chunk)
                bar.update(len(chunk.values))


def _converted(chunks: Iterable[RowChunk], dtype: np.dtype[Any] | None) -> Iterator[RowChunk]:
    """Convert the values to `dtype`, or to the dtype of the first chunk if that is None."""
    for chunk in chunks:
        if dtype is None:
            dtype = chunk.values.dtype
        common = np.promote_types(dtype, chunk.values.dtype)
        if common != dtype:
            raise _NeedsWiderDtype(common)
        yield replace(chunk, values=chunk.values.astype(dtype, copy=False))


# A writer is a context manager. It takes the file, the first chunk and the number of rows, writes
# the header, and yields the function that writes a chunk.
_Writer = Iterator[Callable[[RowChunk], object]]


@contextlib.contextmanager
def _npy_writer(file: IO[bytes], first: RowChunk, rows: int) -> _Writer:
    shape = (rows, *first.values.shape[1:])
    header = {"descr": first.values.dtype.str, "fortran_order": False, "shape": shape}
    if first.holds_samples and len(shape) > 1:
        # In Fortran order, the bytes of (samples, channels) are read as (channels, samples).
        header |= {"fortran_order": True, "shape": shape[::-1]}
    npy.write_array_header_1_0(file, header)
    yield lambda chunk: file.write(chunk.values.tobytes())


@contextlib.contextmanager
def _csv_writer(file: IO[bytes], first: RowChunk, rows: int) -> _Writer:
    quoted = functools.lru_cache(maxsize=256)(csv_cell)

    def cells(column: Array) -> Iterable[str]:
        if column.dtype == object:
            return map(quoted, column)
        if column.dtype.kind == "f":
            return ("" if math.isnan(value) else str(value) for value in column.tolist())
        return ("" if cell is None else str(cell) for cell in time_cells(column))

    def write(chunk: RowChunk) -> None:
        # `tolist` widens a float32 to float64, whose digits give the same number when read back.
        values = (",".join(map(str, row.tolist())) for row in chunk.flat_values())
        columns = [*map(cells, chunk.keys.values()), values, *map(cells, chunk.timing.values())]
        for row in zip(*columns, strict=True):
            file.write((",".join(row) + "\n").encode())

    file.write((",".join(first.column_names()) + "\n").encode())
    yield write


@contextlib.contextmanager
def _parquet_writer(file: IO[bytes], first: RowChunk, rows: int) -> _Writer:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise ImportError('Parquet needs pyarrow. In the clone: pip install ".[parquet]"') from None
    types_by_kind = {"O": pyarrow.string(), "M": pyarrow.timestamp("ns", "UTC")}

    def as_table(chunk: RowChunk) -> Any:
        columns = [*chunk.keys.values(), *np.ascontiguousarray(chunk.flat_values().T)]
        arrays = [pyarrow.array(column, types_by_kind.get(column.dtype.kind)) for column in columns]
        arrays += [
            pyarrow.array(column, types_by_kind.get(column.dtype.kind), mask=np.isnan(column))
            for column in chunk.timing.values()
        ]
        return pyarrow.table(arrays, names=chunk.column_names())

    schema = as_table(first).schema
    text_columns = [name for name, column in first.keys.items() if column.dtype == object]
    with pyarrow.parquet.ParquetWriter(file, schema, use_dictionary=text_columns) as writer:
        yield lambda chunk: writer.write_table(as_table(chunk))


WRITERS = {"npy": _npy_writer, "csv": _csv_writer, "parquet": _parquet_writer}
