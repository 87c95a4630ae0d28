"""`export`: everything live, to a file that `add` and other programs read."""

import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from .. import inputs
from ..errors import InputError
from ..kernels.layout import Array
from ..lsm.index import Snapshot
from ..lsm.recordings import RecordingSnapshot
from ..search.view import View
from ..storage.folder import clear_errors
from . import flags, indexes
from .cells import csv_cell, time_cells
from .flags import Args, Commands
from .terminal import counted, note, progress_bar, say

_PIECE_VALUES = 1 << 21


@dataclass(frozen=True)
class Piece:
    """Some rows: the columns that come first, then the values, 1-D for a recording."""

    keys: dict[str, Array]
    values: Array

    def value_names(self) -> list[str]:
        return [f"v{n}" for n in range(self.values.shape[1])] if self.values.ndim > 1 else ["value"]

    def table(self) -> Array:
        return self.values if self.values.ndim > 1 else self.values[:, None]


@dataclass(frozen=True)
class Contents:
    """`pieces` starts from the top at each call, and gives at least one, if only an empty one."""

    rows: int
    unit: str
    pieces: Callable[[], Iterator[Piece]]


class _Wider(Exception):
    """A piece does not fit the dtype that the file was begun in."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype


def register(commands: Commands) -> None:
    parser = flags.command(
        commands,
        export,
        "write the live series or recordings to a .npy, CSV or Parquet file",
        "beats.coconut beats.parquet",
        "ward.coconut bed-4.npy --among bed-4",
    )
    add = parser.add_argument
    add("file", metavar="FILE", help="the file to write")
    add("--format", choices=_WRITERS, help="the format of the file (default: by its extension)")
    add("--among", action="append", metavar="NAME", help="only this recording; repeat for several")
    add("--overwrite", action="store_true", help="replace the file if it exists")
    flags.for_source(parser)


def export(args: Args) -> None:
    path = inputs.path(args.file)
    format = args.format or os.path.splitext(path)[1][1:].lower()
    if format not in _WRITERS or args.file == "-":
        raise InputError(f"cannot write {args.file}. Name a .npy, .csv or .parquet file.")
    if os.path.lexists(path) and not (args.overwrite and os.path.isfile(path)):
        raise InputError(f"{args.file} exists. Choose another name, or for a file, --overwrite.")
    kind = indexes.stored(args.index).kind
    indexes.refuse(args, kind, [] if kind == "recordings" else ["among"])
    with indexes.opened(args, kind) as index:
        if kind in indexes.TREES:
            source = index.stats()["source"]
            if source and os.path.exists(path) and os.path.samefile(source, path):
                raise InputError(f"{args.index} points into {args.file}. Choose another name.")
            contents = _of_tree(index._view())
        elif kind == "series":
            contents = _of_series(index.snapshot())
        else:
            names = indexes.recording_names(index, args.among or index.recordings())
            if format == "npy" and len(names) > 1:
                raise InputError(
                    f"a .npy file holds one recording, not {len(names):,}. Pick one with --among, "
                    "or export to CSV or Parquet."
                )
            contents = _of_recordings(index.snapshot(), names)
        with clear_errors(path), _whole_or_absent(path) as file:
            _write(file, format, contents)
    say(f"Wrote {counted(contents.rows, contents.unit)} to {args.file}.")
    if format == "npy" and kind == "series":
        note("A .npy file has only the values. CSV and Parquet keep ids, times and labels too.")


def _of_series(snapshot: Snapshot) -> Contents:
    def pieces() -> Iterator[Piece]:
        for batch in snapshot._batches(max(1, _PIECE_VALUES // snapshot.length)):
            keys = {"id": np.asarray(batch.ids), "time": np.asarray(batch.times)}
            yield Piece(keys | {"label": np.array(batch.labels, object)}, batch.values)
        if not len(snapshot):
            none = np.empty(0, np.int64)
            keys = {"id": none, "time": snapshot._view().clock.show(none)}
            yield Piece(keys | {"label": none.astype(object)}, np.empty((0, snapshot.length)))

    return Contents(len(snapshot), "series", pieces)


def _of_tree(view: View) -> Contents:
    run, length = view.runs[0].run, view.settings.length
    order, step = np.argsort(run.read("ids")), max(1, _PIECE_VALUES // length)

    def pieces() -> Iterator[Piece]:
        for start in range(0, max(1, run.rows), step):
            rows = order[start : start + step]
            groups = list(run.series(rows))
            dtype = np.result_type(*{values.dtype for _, values in groups} or [np.float64])
            series = np.empty((len(rows), length), dtype)
            for which, values in groups:
                series[which] = values
            yield Piece({"id": start + np.arange(len(rows))}, series)

    return Contents(run.rows, "series", pieces)


def _of_recordings(snapshot: RecordingSnapshot, names: list[str]) -> Contents:
    sizes, step = snapshot.recordings(), _PIECE_VALUES // 8

    def piece(name: str, start: int, values: Array) -> Piece:
        named = np.array([name], object).repeat(len(values))
        return Piece({"recording": named, "step": start + np.arange(len(values))}, values)

    def pieces() -> Iterator[Piece]:
        for name in names:
            for start in range(0, sizes[name], step):
                yield piece(name, start, snapshot.get(name, start, start + step))
        if not names:
            yield piece("", 0, np.empty(0))

    return Contents(sum(sizes[name] for name in names), "sample", pieces)


@contextlib.contextmanager
def _whole_or_absent(path: str) -> Iterator[IO[bytes]]:
    folder, name = os.path.split(os.path.realpath(path))
    if not os.path.isdir(folder):
        raise InputError(f"there is no folder {folder}. Create it, or choose another.")
    partial = os.path.join(folder, f".{name[:50]}.{os.getpid()}.partial")
    with open(partial, "xb") as file:
        try:
            yield file
            file.flush()
            os.fsync(file.fileno())
            os.replace(partial, os.path.join(folder, name))
        except BaseException:
            os.remove(partial)
            raise


def _write(file: IO[bytes], format: str, contents: Contents) -> None:
    """A binary file has one dtype. Starting again in a wider one spares most indexes a pass."""
    dtype = None
    while True:
        with progress_bar("exporting", f" {contents.unit}", contents.rows) as shown:
            pieces = contents.pieces() if format == "csv" else _as_one(contents.pieces(), dtype)
            first = next(pieces)
            try:
                with _WRITERS[format](file, first, contents.rows) as write:
                    for piece in itertools.chain([first], pieces):
                        write(piece)
                        shown.update(len(piece.values))
                return
            except _Wider as wider:
                dtype = wider.dtype
                file.seek(0)
                file.truncate()
            except UnicodeEncodeError as error:
                raise InputError(
                    f"a label or name holds {error.object[error.start]!a}, which is not valid "
                    "Unicode. Replace it, or export the values to .npy."
                ) from None


def _as_one(pieces: Iterable[Piece], dtype: np.dtype[Any] | None) -> Iterator[Piece]:
    for piece in pieces:
        dtype = piece.values.dtype if dtype is None else dtype
        if (common := np.promote_types(dtype, piece.values.dtype)) != dtype:
            raise _Wider(common)
        yield Piece(piece.keys, piece.values.astype(dtype, copy=False))


Writer = Iterator[Callable[[Piece], object]]


@contextlib.contextmanager
def _npy(file: IO[bytes], first: Piece, rows: int) -> Writer:
    shape = (rows, *first.values.shape[1:])
    header = {"descr": first.values.dtype.str, "fortran_order": False, "shape": shape}
    npy.write_array_header_1_0(file, header)
    yield lambda piece: file.write(piece.values.tobytes())


@contextlib.contextmanager
def _csv(file: IO[bytes], first: Piece, rows: int) -> Writer:
    quoted = functools.lru_cache(maxsize=256)(csv_cell)

    def write(piece: Piece) -> None:
        keys = [
            map(quoted, column) if column.dtype == object else map(str, time_cells(column))
            for column in piece.keys.values()
        ]
        # As float64, a float32 is spelled in full, so it is the same number when read again.
        for *cells, values in zip(*keys, piece.table(), strict=True):
            file.write((",".join([*cells, *map(str, values.tolist())]) + "\n").encode())

    file.write((",".join([*first.keys, *first.value_names()]) + "\n").encode())
    yield write


@contextlib.contextmanager
def _parquet(file: IO[bytes], first: Piece, rows: int) -> Writer:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise ImportError('Parquet needs pyarrow. In the clone: pip install ".[parquet]"') from None
    types = {"O": pyarrow.string(), "M": pyarrow.timestamp("ns", "UTC")}

    def table(piece: Piece) -> Any:
        columns = [*piece.keys.values(), *np.ascontiguousarray(piece.table().T)]
        arrays = [pyarrow.array(column, types.get(column.dtype.kind)) for column in columns]
        return pyarrow.table(arrays, names=[*piece.keys, *piece.value_names()])

    texts = [name for name, column in first.keys.items() if column.dtype == object]
    with pyarrow.parquet.ParquetWriter(file, table(first).schema, use_dictionary=texts) as writer:
        yield lambda piece: writer.write_table(table(piece))


_WRITERS = {"npy": _npy, "csv": _csv, "parquet": _parquet}
