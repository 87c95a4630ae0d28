"""Packing sorted rows into a run, bottom-up: blocks, envelopes, leaves and fences."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..kernels.layout import BLOCK, PAGE, Array, Columns, to_blocks
from ..summary._summarizer import Summarizer
from . import files, framing
from .fences import Cut, Fences, RunKeys
from .log import Store, new_salt
from .run import ID_SECTION, MAGIC, Description, Run

_RANGED = ("ids", "times", "sequences")


@dataclass(frozen=True)
class Samples:
    """The samples that a run of windows holds: see Run."""

    strips: Array
    dtype: np.dtype[Any]
    pieces: Iterable[Array]
    names: list[str] = field(default_factory=list)  # for repair, should the manifest be lost


def _envelopes(codes: Array) -> Array:
    return np.stack([to_blocks(codes.min(axis=2)), to_blocks(codes.max(axis=2))], axis=1)


def _fences(cut: Cut, codes: Array, rows: int, summarizer: Summarizer) -> Columns:
    return Fences.cut(cut, RunKeys(codes, rows, summarizer.key)).columns(rows)


def _id_order(ids: Array) -> Iterator[Array]:
    for start in range(0, len(ids), ID_SECTION):
        yield np.argsort(ids[start : start + ID_SECTION]).astype(np.uint32)


def _describe(rows: int, cut: Cut, columns: Columns, samples: Samples | None) -> Description:
    ranges = {n: [int(columns[n].min()), int(columns[n].max())] for n in _RANGED if n in columns}
    strips, names = (samples.strips.tolist(), samples.names) if samples else ([], [])
    return Description(rows, cut if isinstance(cut, int) else 0, ranges, strips, names)


def sorted_rows(columns: Columns, summarizer: Summarizer) -> Columns:
    order = np.argsort(summarizer.key.of(columns["codes"]))
    return {name: column.take(order, axis=0) for name, column in columns.items()}


def pack_run(
    columns: Columns,
    summarizer: Summarizer,
    cut: Cut,
    stores: Sequence[Store] = (),
    samples: Samples | None = None,
) -> Run:
    """A run in memory, of sorted rows."""
    rows = len(columns["ids"]) if columns else 0
    packed = dict(columns) if rows else {}
    if rows:
        codes = packed["codes"] = to_blocks(columns["codes"])
        packed |= {"envelopes": _envelopes(codes), **_fences(cut, codes, rows, summarizer)}
    if "sequences" in packed:
        packed["id_order"] = np.concatenate(list(_id_order(packed["ids"])))
    if samples:
        packed["samples"] = np.concatenate([np.empty(0, samples.dtype), *samples.pieces])
    return Run(summarizer, _describe(rows, cut, packed, samples), packed, stores)


class _Layout:
    """The columns of a file that is being written, each at a multiple of 64 bytes."""

    def __init__(self, path: str, file: int) -> None:
        self.path, self.file, self.end = path, file, 64
        self.columns: dict[str, list[Any]] = {}
        files.system.write(file, 0, framing.stamp(MAGIC))

    def reserve(self, name: str, like: Array, count: int) -> None:
        self.columns[name] = [self.end, like.dtype.str, [count, *like.shape[1:]]]
        self.end += -(-count * _row_bytes(like) // 64) * 64

    def write(self, name: str, first: int, piece: Array) -> None:
        if len(piece):
            offset = self.columns[name][0] + first * _row_bytes(piece)
            files.system.write(self.file, offset, np.ascontiguousarray(piece))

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


def write_run(
    path: str,
    chunks: Iterable[Columns],
    rows: int,
    summarizer: Summarizer,
    cut: Cut,
    stores: Sequence[Store] = (),
    samples: Samples | None = None,
    sync: bool = True,
) -> Run:
    """A run in a file, of `rows` sorted rows that come in chunks. A failure leaves no file."""
    file = files.system.create(path)
    try:
        layout = _Layout(path, file)
        _write_rows(layout, chunks, rows)
        data = layout.mapped()
        written = {n: np.ndarray(s, t, data, at) for n, (at, t, s) in layout.columns.items()}
        if rows:
            codes, step = written["codes"], BLOCK * BLOCK
            layout.append(
                "envelopes", map(_envelopes, np.split(codes, range(step, len(codes), step)))
            )
            for name, column in _fences(cut, codes, rows, summarizer).items():
                layout.append(name, [column])
        if "sequences" in written:
            layout.append("id_order", _id_order(written["ids"]))
        if samples:
            layout.append("samples", samples.pieces)

        body, salt = layout.end, new_salt()
        sums = summarizer.kernels.hash_pages(layout.mapped(), salt)
        description = replace(
            _describe(rows, cut, written, samples),
            settings=summarizer.settings,
            columns=layout.columns,
            body=body,
            salt=salt,
        )
        start = body + 8 * -(-body // PAGE)
        tail = bytes(sums) + framing.frame(vars(description)) + start.to_bytes(8, "little")
        files.system.write(file, body, tail)
        if sync:
            files.system.sync(file)
        return Run.open(path, replace(description, size=body + len(tail)), stores, summarizer)
    except BaseException:
        with contextlib.suppress(OSError):
            files.system.remove(path)
        raise
    finally:
        files.system.close(file)
