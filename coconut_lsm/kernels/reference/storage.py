"""The reference for native/storage_module.cpp: reading logs in bulk, and finding rows by value."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from xxhash import xxh64_intdigest

from .. import layout
from ..layout import DTYPES, LOGGED, RECORD_HEAD, Array, location
from .run import Damage, Pages, checked_rows, row_checks


class StoredRecord(NamedTuple):
    """The parts of a log record. Its values are not checked."""

    values: Array
    ids: bytes
    times: bytes
    checks: bytes
    sequences: bytes
    tombstones: bytes
    labels_at: Array | None  # each row's label in the log, or 0
    clock: int
    sequence: int
    values_at: int


def read_record(data: Array, offset: int, salt: int) -> StoredRecord | None:
    """The record at `offset`, or None if no whole one is there."""
    if offset + RECORD_HEAD.size > len(data):
        return None
    view = data.data
    magic, code, flags, clock, rows, width, dead, heap, first = RECORD_HEAD.unpack_from(
        view, offset
    )
    if magic != layout.RECORD_MAGIC or code >= len(DTYPES):
        return None
    numbered, labelled = bool(flags & layout.HAS_SEQUENCES), bool(flags & layout.HAS_LABELS)
    sizes = [8 * rows, 8 * rows, 4 * rows, 8 * rows * numbered, layout.TOMBSTONE_BYTES * dead]
    edges = list(itertools.accumulate([offset + RECORD_HEAD.size, *sizes, 8 * rows * labelled]))
    values_at = edges[-1] + heap + 8
    end = values_at + rows * width * DTYPES[code].itemsize
    if end > len(data):
        return None
    checksum = int.from_bytes(view[values_at - 8 : values_at], "little")
    if checksum != xxh64_intdigest(view[offset : values_at - 8], salt + offset):
        return None
    ids, times, checks, sequences, tombstones, places = (
        bytes(view[start:stop]) for start, stop in itertools.pairwise(edges)
    )
    labels_at = layout.label_offsets(np.frombuffer(places, "i8"), edges[-1]) if labelled else None
    values = data[values_at:end].view(DTYPES[code]).reshape(rows, width)
    return StoredRecord(
        values, ids, times, checks, sequences, tombstones, labels_at, clock, first, values_at
    )


def read_log(
    data: Array, start: int, salt: int, threads: int, /
) -> tuple[bytearray, bytes, int, int, int]:
    """The records from `start` to the first that is cut short or fails a check.

    Returns their LOGGED rows, their tombstones, where they end, the sequence number after them,
    and the first clock that one of them sets.
    """
    rows, tombstones, next_sequence, clock = bytearray(), bytearray(), 0, 0
    while (record := read_record(data, start, salt)) is not None:
        values, places = record.values, np.arange(len(record.values))
        if row_checks(values.view("u1")).tobytes() != record.checks:
            break
        new = np.zeros(len(values), LOGGED)
        new["ids"], new["times"] = (np.frombuffer(c, "i8") for c in (record.ids, record.times))
        numbered = np.frombuffer(record.sequences, "i8")
        new["sequences"] = numbered if len(numbered) else record.sequence + places
        offsets = record.values_at + places * values[:1].nbytes
        new["locations"] = location(0, offsets, layout.DTYPE_CODES[values.dtype])
        new["label_at"] = 0 if record.labels_at is None else record.labels_at
        new["checks"], new["widths"] = np.frombuffer(record.checks, "u4"), values.shape[1]
        rows += new.tobytes()
        tombstones += record.tombstones
        next_sequence = max(next_sequence, record.sequence + (len(values) or 1))
        start, clock = record.values_at + values.nbytes, clock or record.clock
    return rows, bytes(tombstones), start, next_sequence, clock


def checksums(values: Array, rows: int, /) -> bytearray:
    """The uint32 checksum of each of `rows` equal parts of an array."""
    return bytearray(row_checks(values.reshape(rows, -1).view("u1")).tobytes())


class Order:
    """Finds rows by one int64 `word` of a column, which `order` sorts a `section` at a time.

    Bytes that fail their check raise `damaged()`.
    """

    def __init__(
        self,
        column: Array,
        word: int,
        order: Array,
        section: int,
        pages: Pages | None,
        damaged: Callable[[], Exception],
        /,
    ) -> None:
        self._column, self._word, self._order = column.reshape(len(order), -1), word, order
        self._section, self._pages, self._damaged = section, pages, damaged

    def row_of(self, value: int, /) -> int:
        """The first row in the order that has the value, or -1."""
        return int(np.frombuffer(self.rows_of(np.array([value], np.int64)), np.int64)[0])

    def rows_of(self, wanted: Array, /) -> bytearray:
        """`row_of` for each, as int64."""
        found = np.full(len(wanted), -1, np.int64)
        for base, values, order in self._sections():
            rows = order[np.searchsorted(values, wanted, sorter=order).clip(max=len(order) - 1)]
            found = np.where((found < 0) & (values[rows] == wanted), base + rows, found)
        return bytearray(found.tobytes())

    def places(self, low: int, high: int, /) -> list[tuple[int, int]]:
        """For each section, the stretch of `order` whose values are from `low` to `high`."""
        return [
            (base + int((values < low).sum()), base + int((values <= high).sum()))
            for base, values, _ in self._sections()
        ]

    def _sections(self) -> list[tuple[int, Array, Array]]:
        try:
            for column in (self._column, self._order):
                checked_rows(self._pages, column, np.zeros(1, np.int64), len(column))
        except Damage:
            raise self._damaged() from None
        values, order, step = self._column[:, self._word], self._order, self._section
        return [
            (base, values[base : base + step], order[base : base + step].astype(np.intp))
            for base in range(0, len(order), step)
        ]
