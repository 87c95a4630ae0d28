"""The reference for native/storage_module.cpp. It implements `interface.StorageKernels`."""

from collections.abc import Callable

import numpy as np

from ..interface import PageChecksums
from ..layout import DTYPE_CODES, LOGGED_ROW_DTYPE, Array, location
from ..log_record import StoredRecord, read_record
from .run import Damage, row_checks, verify_rows


def read_log(
    data: Array, start: int, salt: int, threads: int, /
) -> tuple[bytearray, bytes, int, int, int]:
    rows = bytearray()
    tombstones = bytearray()
    end = start
    next_sequence = 0
    time_kind = 0
    while (record := read_record(data, end, salt)) is not None:
        if row_checks(record.values.view("u1")).tobytes() != record.checks:
            break
        rows += _logged_rows(record).tobytes()
        tombstones += record.tombstones
        # A record without rows still uses one sequence number.
        next_sequence = max(next_sequence, record.sequence + max(1, len(record.values)))
        time_kind = time_kind or record.time_kind
        end = record.values_at + record.values.nbytes
    return rows, bytes(tombstones), end, next_sequence, time_kind


def _logged_rows(record: StoredRecord) -> Array:
    values = record.values
    positions = np.arange(len(values))
    rows = np.zeros(len(values), LOGGED_ROW_DTYPE)
    rows["ids"] = np.frombuffer(record.ids, "i8")
    rows["times"] = np.frombuffer(record.times, "i8")
    if record.sequences:
        rows["sequences"] = np.frombuffer(record.sequences, "i8")
    else:
        rows["sequences"] = record.sequence + positions
    offsets = record.values_at + positions * values[:1].nbytes
    rows["locations"] = location(0, offsets, DTYPE_CODES[values.dtype])
    if record.labels_at is not None:
        rows["label_at"] = record.labels_at
    rows["checks"] = np.frombuffer(record.checks, "u4")
    rows["widths"] = values.shape[1]
    return rows


def checksums(values: Array, rows: int, /) -> bytearray:
    return bytearray(row_checks(values.reshape(rows, -1).view("u1")).tobytes())


class Order:
    """Implements `interface.SecondaryIndex`, under the name that the compiled module gives it."""

    def __init__(
        self,
        column: Array,
        word: int,
        permutation: Array,
        section_rows: int,
        pages: PageChecksums | None,
        damaged: Callable[[], Exception],
        /,
    ) -> None:
        self._column = column.reshape(len(permutation), -1)
        self._word = word
        self._permutation = permutation
        self._section_rows = section_rows
        self._pages = pages
        self._damaged = damaged

    def row_of(self, value: int, /) -> int:
        return int(np.frombuffer(self.rows_of(np.array([value], np.int64)), np.int64)[0])

    def rows_of(self, wanted: Array, /) -> bytearray:
        found = np.full(len(wanted), -1, np.int64)
        for first_row, values, permutation in self._sections():
            positions = np.searchsorted(values, wanted, sorter=permutation)
            rows = permutation[positions.clip(max=len(permutation) - 1)]
            found = np.where((found < 0) & (values[rows] == wanted), first_row + rows, found)
        return bytearray(found.tobytes())

    def places(self, low: int, high: int, /) -> list[tuple[int, int]]:
        return [
            (first_row + int((values < low).sum()), first_row + int((values <= high).sum()))
            for first_row, values, _ in self._sections()
        ]

    def _sections(self) -> list[tuple[int, Array, Array]]:
        """Verify both columns. Return each section's first row, its values and its permutation."""
        try:
            for column in (self._column, self._permutation):
                verify_rows(self._pages, column, np.zeros(1, np.int64), len(column))
        except Damage:
            raise self._damaged() from None
        values = self._column[:, self._word]
        sections = []
        for first_row in range(0, len(values), self._section_rows):
            rows = slice(first_row, first_row + self._section_rows)
            sections.append((first_row, values[rows], self._permutation[rows].astype(np.intp)))
        return sections
