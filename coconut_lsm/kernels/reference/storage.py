"""The reference for native/storage_module.cpp: reading logs in bulk, and finding rows by value."""

from collections.abc import Callable

import numpy as np

from .. import layout
from ..interface import PageChecksums
from ..layout import LOGGED_ROW_DTYPE, Array, location
from ..log_record import read_record
from .run import Damage, checked_rows, row_checks


def read_log(
    data: Array, start: int, salt: int, threads: int, /
) -> tuple[bytearray, bytes, int, int, int]:
    rows, tombstones, next_sequence, clock = bytearray(), bytearray(), 0, 0
    while (record := read_record(data, start, salt)) is not None:
        values, places = record.values, np.arange(len(record.values))
        if row_checks(values.view("u1")).tobytes() != record.checks:
            break
        new = np.zeros(len(values), LOGGED_ROW_DTYPE)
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
        pages: PageChecksums | None,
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
