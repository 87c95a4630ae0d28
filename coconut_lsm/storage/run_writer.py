"""Packing sorted rows into a run from the bottom up: blocks, envelopes, leaves and fences."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..columns import INTEGER_COLUMNS
from ..kernels.layout import BLOCK, CELLS, PAGE, Array, Columns, to_blocks
from ..summary._summarizer import Summarizer
from . import details, files, fitted, framing
from .copies import copies_column, key_order
from .fences import Cut, Fences, RunKeys
from .log import Store, new_salt
from .run import MAGIC, SECONDARY_INDEXES, Description, Run, sections
from .tiles import tiles_column

# A run's description gives the lowest and highest value of each of these columns.
_RANGED_COLUMNS = (*(column.name for column in INTEGER_COLUMNS), "sequences", "sample_times")
_COLUMN_ALIGNMENT = 64
# A run is synced after each step of this many bytes. Otherwise the log's syncs would have to wait
# behind one large write-back.
_SYNC_STEP = 32 << 20


@dataclass(frozen=True)
class Samples:
    """The samples that a new run of recordings is to hold."""

    extents: Array  # `Description` stores these under the key "strips".
    # The chunks of the column "samples", and of "sample_times" if any sample has its own time.
    columns: dict[str, Iterable[Array]]
    recordings: Callable[[], list[list[Any]]] = list  # Returns `Description.recordings`.


def sorted_rows(columns: Columns, summarizer: Summarizer) -> Columns:
    """Return a copy of the rows in key order."""
    order = key_order(summarizer.key.of(columns["codes"]), columns)
    return {name: column.take(order, axis=0) for name, column in columns.items()}


def is_sorted_by(order: Array, column: Array, word: int) -> bool:
    """Tell whether `order` sorts each section of a column, as a secondary index must."""
    for places, values in zip(sections(order, 0), sections(column, word), strict=True):
        ordered = values[places]
        if not (ordered[1:] >= ordered[:-1]).all():
            return False
    return True


def pack_run(
    columns: Columns,
    summarizer: Summarizer,
    cut: Cut,
    stores: Sequence[Store] = (),
    samples: Samples | None = None,
) -> Run:
    """Make a run in memory from sorted rows. A run with no `stores` can only be merged."""
    rows = len(columns["ids"]) if columns else 0
    packed: Columns = {}
    if rows:
        codes = to_blocks(columns["codes"])
        packed = columns | {"codes": codes, "envelopes": _envelopes(codes)}
        packed |= _fence_columns(cut, codes, rows, summarizer)
    if samples:
        for name, chunks in samples.columns.items():
            packed[name] = np.concatenate(list(chunks))  # This copies the caller's arrays.
    run = Run(summarizer, _describe(rows, cut, packed, samples), packed, stores)
    if stores:
        run.columns |= _copies_and_tiles(run)
    return run


def write_run(
    path: str,
    chunks: Iterable[Columns],
    rows: int,
    summarizer: Summarizer,
    cut: Cut,
    stores: Sequence[Store] = (),
    samples: Samples | None = None,
    spill: bool = False,
    detail_basis: Columns | None = None,
) -> Run:
    """Write `rows` sorted rows, which come in chunks, as a run's file. A failure leaves no file.

    A `spill` can only be merged. It is never synced, and lacks the columns that only searches use.
    If the chunks have details, `detail_basis` is their basis. Otherwise it is an earlier basis,
    which is used again if it suits the rows.
    """
    file = files.system.create(path)
    try:
        writer = _ColumnWriter(path, file, syncs=not spill)
        _write_rows(writer, chunks, rows)
        written = writer.arrays()
        if rows:
            _write_envelopes_and_fences(writer, written["codes"], rows, cut, summarizer)
        if "sequences" in written:
            indexed = ["ids"] if spill else [name for name in SECONDARY_INDEXES if name in written]
            _write_secondary_indexes(writer, written, indexed)
        if samples:
            for name, sample_chunks in samples.columns.items():
                writer.append(name, sample_chunks)
        written = writer.arrays()
        description = _describe(rows, cut, written, samples)
        if spill:
            body = writer.map()
        else:
            body = _write_search_columns(
                writer, Run(summarizer, description, written, stores), detail_basis or {}
            )

        description = replace(
            description,
            recordings=samples.recordings() if samples and not spill else [],
            settings=summarizer.settings,
            columns=writer.columns,
            body=writer.end,
            salt=new_salt(),
        )
        trailer = _trailer(body, description, summarizer)
        files.system.write(file, description.body, trailer)
        if not spill:
            files.system.sync(file)
        description = replace(description, size=description.body + len(trailer))
        return Run.open(path, description, stores, summarizer, None if spill else body)
    except BaseException:
        with contextlib.suppress(OSError):
            files.system.remove(path)
        raise
    finally:
        files.system.close(file)


class _ColumnWriter:
    """Places the columns of a run in its file, and writes them."""

    def __init__(self, path: str, file: int, syncs: bool) -> None:
        self.columns: dict[str, list[Any]] = {}  # As in `Description.columns`.
        self.end = _COLUMN_ALIGNMENT  # The stamp comes before the first column.
        self._path = path
        self._file = file
        self._syncs = syncs
        self._unsynced_bytes = 0
        files.system.write(file, 0, framing.stamp(MAGIC))

    def reserve(self, name: str, example: Array, count: int) -> None:
        """Make room for a column of `count` rows, with the dtype and row shape of `example`."""
        self.columns[name] = [self.end, example.dtype.str, [count, *example.shape[1:]]]
        size = count * _row_bytes(example)
        self.end += -(-size // _COLUMN_ALIGNMENT) * _COLUMN_ALIGNMENT

    def write(self, name: str, first_row: int, chunk: Array) -> None:
        """Write some rows of a column that has been reserved."""
        if not len(chunk):
            return
        offset = self.columns[name][0] + first_row * _row_bytes(chunk)
        files.system.write(self._file, offset, np.ascontiguousarray(chunk))
        self._unsynced_bytes += chunk.nbytes
        if self._syncs and self._unsynced_bytes >= _SYNC_STEP:
            files.system.sync(self._file)
            self._unsynced_bytes = 0

    def append(self, name: str, chunks: Iterable[Array]) -> None:
        """Write a new last column, whose length is not known in advance."""
        start = self.end
        count = 0
        for chunk in chunks:
            self.end = start
            self.reserve(name, chunk, count + len(chunk))
            self.write(name, count, chunk)
            count += len(chunk)

    def map(self) -> Array:
        """Map the file up to the end of the last column."""
        # The padding after the last column must exist in the file before it can be read.
        files.system.write(self._file, self.end, b"\0")
        return files.system.map(self._path, self.end)

    def arrays(self, body: Array | None = None) -> Columns:
        """Return each column as a view of `body`, or of a new map."""
        if body is None:
            body = self.map()
        return {
            name: np.ndarray(shape, dtype, body, offset)
            for name, (offset, dtype, shape) in self.columns.items()
        }


def _row_bytes(array: Array) -> int:
    return array.itemsize * int(np.prod(array.shape[1:]))


def _write_rows(writer: _ColumnWriter, chunks: Iterable[Columns], rows: int) -> None:
    """Write the columns that the chunks hold."""
    done = 0
    leftover = None  # Codes are stored in blocks, so those of an incomplete block must wait.
    for chunk in chunks:
        codes = chunk["codes"] if leftover is None else np.concatenate([leftover, chunk["codes"]])
        other_names = sorted(chunk.keys() - {"codes"})
        if not writer.columns:
            writer.reserve("codes", to_blocks(codes[:1]), -(-rows // BLOCK))
            for name in other_names:
                writer.reserve(name, chunk[name], rows)
        for name in other_names:
            writer.write(name, done, chunk[name])
        first_block = done // BLOCK
        done += len(chunk["codes"])
        ready = len(codes) if done == rows else len(codes) // BLOCK * BLOCK
        writer.write("codes", first_block, to_blocks(codes[:ready]))
        leftover = codes[ready:]
    if done != rows:
        raise AssertionError(f"a run of {rows} rows was given {done}")


def _write_envelopes_and_fences(
    writer: _ColumnWriter, codes: Array, rows: int, cut: Cut, summarizer: Summarizer
) -> None:
    step_blocks = BLOCK * BLOCK
    steps = np.split(codes, range(step_blocks, len(codes), step_blocks))
    writer.append("envelopes", map(_envelopes, steps))
    for name, column in _fence_columns(cut, codes, rows, summarizer).items():
        writer.append(name, [column])


def _write_secondary_indexes(writer: _ColumnWriter, written: Columns, names: Iterable[str]) -> None:
    """Write a secondary index for each named column.

    Ids, times and sequence numbers usually rise together. Their indexes then share their bytes.
    """
    orders: dict[str, Array] = {}
    for name in names:
        column = written[name]
        index_name, word = SECONDARY_INDEXES[name]
        for earlier_name, order in orders.items():
            if is_sorted_by(order, column, word):
                writer.columns[index_name] = writer.columns[earlier_name]
                break
        else:
            writer.append(index_name, (np.argsort(v).astype("u4") for v in sections(column, word)))
            orders[index_name] = writer.arrays()[index_name]


def _write_search_columns(writer: _ColumnWriter, run: Run, detail_basis: Columns) -> Array:
    """Write the columns that only searches use, and return a map of the whole body.

    A run gets either the fitted stage or details, or neither. Page faults are expensive. Their
    encoding, the checksums and later searches therefore all share one map.
    """
    basis: Columns = {}
    if "details" in run.columns:
        basis = detail_basis
    elif sample := fitted.sample_of(run):
        basis = fitted.fit(run, sample) or details.fit(run, sample, detail_basis)
    for name, column in (_copies_and_tiles(run) | basis).items():
        writer.append(name, [column])
    encode: Callable[[Run, Columns], Iterable[tuple[int, Array]]]
    if "fitted_basis" in basis:
        name, encode = "fitted_cells", fitted.cells
        count = len(basis["fitted_basis"]) * len(run.columns["codes"])
        writer.reserve(name, np.empty((0, CELLS // 2, BLOCK), np.uint8), count)
    elif basis and "details" not in run.columns:
        name, encode = "details", details.encode
        writer.reserve(name, np.empty((0, details.bytes_per_row(basis)), np.uint8), run.rows)
    else:
        return writer.map()
    body = writer.map()
    remapped = Run(run.summarizer, run.description, writer.arrays(body), run.stores)
    for start, chunk in encode(remapped, basis):
        writer.write(name, start, chunk)
    return body


def _trailer(body: Array, description: Description, summarizer: Summarizer) -> bytes:
    """Return the end of a run's file: its page checksums, its description and that one's offset."""
    checksums = bytes(summarizer.kernels.hash_pages(body, description.salt))
    description_at = description.body + 8 * -(-description.body // PAGE)
    return checksums + framing.frame(vars(description)) + description_at.to_bytes(8, "little")


def _envelopes(codes: Array) -> Array:
    """Return the lowest and highest codes of each block."""
    return np.stack([to_blocks(codes.min(axis=2)), to_blocks(codes.max(axis=2))], axis=1)


def _fence_columns(cut: Cut, codes: Array, rows: int, summarizer: Summarizer) -> Columns:
    return Fences.cut(cut, RunKeys(codes, rows, summarizer.key)).columns(rows)


def _copies_and_tiles(run: Run) -> Columns:
    tiles = tiles_column(run.columns["samples"]) if "samples" in run.columns else {}
    return copies_column(run) | tiles


def _describe(rows: int, cut: Cut, columns: Columns, samples: Samples | None) -> Description:
    ranges = {
        name: [int(columns[name].min()), int(columns[name].max())]
        for name in _RANGED_COLUMNS
        if name in columns
    }
    leaf_size = cut if isinstance(cut, int) else 0
    extents = samples.extents.tolist() if samples else []
    return Description(rows, leaf_size, ranges, extents)
