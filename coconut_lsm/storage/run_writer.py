"""Packing sorted rows into a run, bottom-up: blocks, envelopes, leaves and fences."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..kernels.layout import BLOCK, CELLS, PAGE, Array, Columns, to_blocks
from ..summary._summarizer import Summarizer
from . import files, fitted, framing
from .copies import copies_column, key_order
from .fences import Cut, Fences, RunKeys
from .log import Store, new_salt
from .run import MAGIC, ORDERS, Description, Run, sections
from .tiles import tiles_column

_RANGED = ("ids", "times", "sequences", "sample_times")
# A large run is synced as it is written: the log's syncs would queue behind one large write-back.
_SYNC_STEP = 32 << 20


@dataclass(frozen=True)
class Samples:
    """The samples that a run of recordings holds."""

    strips: Array
    columns: dict[str, Iterable[Array]]  # `samples`, and `sample_times` if any has a time
    recordings: Callable[[], list[list[Any]]] = list  # for the description


def envelopes_of(codes: Array) -> Array:
    return np.stack([to_blocks(codes.min(axis=2)), to_blocks(codes.max(axis=2))], axis=1)


def _fences(cut: Cut, codes: Array, rows: int, summarizer: Summarizer) -> Columns:
    return Fences.cut(cut, RunKeys(codes, rows, summarizer.key)).columns(rows)


def _write_orders(layout: "_Layout", written: Columns, names: Iterable[str]) -> None:
    """Ids, times and sequence numbers mostly rise together, and then share one order's bytes."""
    known: dict[str, Array] = {}
    for name in names:
        column, (sorter, word) = written[name], ORDERS[name]
        if shared := next((n for n, order in known.items() if sorts(order, column, word)), None):
            layout.columns[sorter] = layout.columns[shared]
        else:
            layout.append(sorter, (np.argsort(v).astype("u4") for v in sections(column, word)))
            known[sorter] = layout.arrays()[sorter]


def sorts(order: Array, column: Array, word: int) -> bool:
    pairs = zip(sections(order, 0), sections(column, word), strict=True)
    ordered = (values[places] for places, values in pairs)
    return all((values[1:] >= values[:-1]).all() for values in ordered)


def _describe(rows: int, cut: Cut, columns: Columns, samples: Samples | None) -> Description:
    ranges = {n: [int(columns[n].min()), int(columns[n].max())] for n in _RANGED if n in columns}
    strips = samples.strips.tolist() if samples else []
    return Description(rows, cut if isinstance(cut, int) else 0, ranges, strips)


def _for_searches(run: Run) -> Columns:
    tiles = tiles_column(run.columns["samples"]) if "samples" in run.columns else {}
    return copies_column(run) | tiles


def sorted_rows(columns: Columns, summarizer: Summarizer) -> Columns:
    order = key_order(summarizer.key.of(columns["codes"]), columns)
    return {name: column.take(order, axis=0) for name, column in columns.items()}


def pack_run(
    columns: Columns,
    summarizer: Summarizer,
    cut: Cut,
    stores: Sequence[Store] = (),
    samples: Samples | None = None,
) -> Run:
    """A run in memory, of sorted rows. One with no `stores` is only for merging."""
    rows = len(columns["ids"]) if columns else 0
    packed = dict(columns) if rows else {}
    if rows:
        codes = packed["codes"] = to_blocks(columns["codes"])
        packed |= {"envelopes": envelopes_of(codes), **_fences(cut, codes, rows, summarizer)}
    for name, pieces in samples.columns.items() if samples else ():
        packed[name] = np.concatenate(list(pieces))  # a copy, so the caller keeps its array
    run = Run(summarizer, _describe(rows, cut, packed, samples), packed, stores)
    packed |= _for_searches(run) if stores else {}
    return run


class _Layout:
    """The columns of a file that is being written, each at a multiple of 64 bytes."""

    def __init__(self, path: str, file: int, syncs: bool) -> None:
        self.path, self.file, self.end = path, file, 64
        self._syncs, self._unsynced = syncs, 0
        self.columns: dict[str, list[Any]] = {}
        files.system.write(file, 0, framing.stamp(MAGIC))

    def reserve(self, name: str, like: Array, count: int) -> None:
        self.columns[name] = [self.end, like.dtype.str, [count, *like.shape[1:]]]
        self.end += -(-count * _row_bytes(like) // 64) * 64

    def write(self, name: str, first: int, piece: Array) -> None:
        if len(piece):
            offset = self.columns[name][0] + first * _row_bytes(piece)
            files.system.write(self.file, offset, np.ascontiguousarray(piece))
            self._unsynced += piece.nbytes
            if self._syncs and self._unsynced >= _SYNC_STEP:
                files.system.sync(self.file)
                self._unsynced = 0

    def append(self, name: str, pieces: Iterable[Array]) -> None:
        start, count = self.end, 0
        for piece in pieces:
            self.end = start
            self.reserve(name, piece, count + len(piece))
            self.write(name, count, piece)
            count += len(piece)

    def mapped(self) -> Array:
        files.system.write(self.file, self.end, b"\0")  # padding at the end must exist to be read
        return files.system.map(self.path, self.end)

    def arrays(self, data: Array | None = None) -> Columns:
        data = self.mapped() if data is None else data
        return {name: np.ndarray(s, t, data, at) for name, (at, t, s) in self.columns.items()}


def _row_bytes(array: Array) -> int:
    return array.itemsize * int(np.prod(array.shape[1:]))


def _write_rows(layout: _Layout, chunks: Iterable[Columns], rows: int) -> None:
    done, spare = 0, None  # spare codes wait until they fill a block
    for chunk in chunks:
        codes = chunk["codes"] if spare is None else np.concatenate([spare, chunk["codes"]])
        if not layout.columns:
            layout.reserve("codes", to_blocks(codes[:1]), -(-rows // BLOCK))
            for name in sorted(chunk.keys() - {"codes"}):
                layout.reserve(name, chunk[name], rows)
        for name in sorted(chunk.keys() - {"codes"}):
            layout.write(name, done, chunk[name])
        first, done = done // BLOCK, done + len(chunk["codes"])
        whole = len(codes) if done == rows else len(codes) // BLOCK * BLOCK
        layout.write("codes", first, to_blocks(codes[:whole]))
        spare = codes[whole:]
    if done != rows:
        raise AssertionError(f"a run of {rows} rows was given {done}")


def _write_for_searches(layout: _Layout, run: Run) -> Array:
    """Returns a map of the body. Faults are dear, so one serves cells, checksums and searches."""
    stage = fitted.fit(run)
    for name, column in (_for_searches(run) | stage).items():
        layout.append(name, [column])
    if not stage:
        return layout.mapped()
    count = len(stage["fitted_basis"]) * len(run.columns["codes"])
    layout.reserve("fitted_cells", np.empty((0, CELLS // 2, BLOCK), np.uint8), count)
    paged = layout.mapped()
    whole = Run(run.summarizer, run.description, layout.arrays(paged), run.stores)
    for place, piece in fitted.cells(whole, stage):
        layout.write("fitted_cells", place, piece)
    return paged


def write_run(
    path: str,
    chunks: Iterable[Columns],
    rows: int,
    summarizer: Summarizer,
    cut: Cut,
    stores: Sequence[Store] = (),
    samples: Samples | None = None,
    spill: bool = False,
) -> Run:
    """A run in a file, of `rows` sorted rows that come in chunks. A failure leaves no file.

    A `spill` is only for merging: it is never synced, and lacks what only searches need.
    """
    file = files.system.create(path)
    try:
        layout = _Layout(path, file, not spill)
        _write_rows(layout, chunks, rows)
        written = layout.arrays()
        if rows:
            codes, step = written["codes"], BLOCK * BLOCK
            groups = np.split(codes, range(step, len(codes), step))
            layout.append("envelopes", map(envelopes_of, groups))
            for name, column in _fences(cut, codes, rows, summarizer).items():
                layout.append(name, [column])
        if "sequences" in written:
            _write_orders(
                layout, written, ["ids"] if spill else [n for n in ORDERS if n in written]
            )
        for name, pieces in samples.columns.items() if samples else ():
            layout.append(name, pieces)
        written = layout.arrays()
        description = _describe(rows, cut, written, samples)
        unchecked = Run(summarizer, description, written, stores)
        paged = layout.mapped() if spill else _write_for_searches(layout, unchecked)

        body, salt = layout.end, new_salt()
        sums = summarizer.kernels.hash_pages(paged, salt)
        description = replace(
            description,
            recordings=samples.recordings() if samples and not spill else [],
            settings=summarizer.settings,
            columns=layout.columns,
            body=body,
            salt=salt,
        )
        start = body + 8 * -(-body // PAGE)
        tail = bytes(sums) + framing.frame(vars(description)) + start.to_bytes(8, "little")
        files.system.write(file, body, tail)
        if not spill:
            files.system.sync(file)
        description = replace(description, size=body + len(tail))
        return Run.open(path, description, stores, summarizer, None if spill else paged)
    except BaseException:
        with contextlib.suppress(OSError):
            files.system.remove(path)
        raise
    finally:
        files.system.close(file)
