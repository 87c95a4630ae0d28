"""A log record, which is one atomic write. docs/design/formats.md shows the layout of its bytes."""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from xxhash import xxh64_intdigest

from ..columns import INTEGER_COLUMNS, LABELS, TEXT_COLUMNS, Checked, Texts, texts_in
from ..kernels.layout import (
    DTYPE_CODES,
    HAS_LABELS,
    HAS_SEQUENCES,
    ITEM_SIZES,
    RECORD_HEAD,
    RECORD_MAGIC,
    TOMBSTONE_BYTES,
    Array,
    Columns,
    label_offsets,
    location,
)
from ..kernels.log_record import read_record
from ..timestamps import TimeKind
from . import texts

_CHECKSUM = struct.Struct("<Q")
_ONE_ROW = struct.Struct(RECORD_HEAD.format + "qq4s")  # The head, then the id, time and checksum.
_NO_VALUES = np.empty((0, 0))


@dataclass(slots=True)
class Record:
    """Tombstones to apply, and then rows to add.

    The integer columns are kept as bytes, which cost a small write much less than arrays would.
    In an index of recordings, a row is a chunk of samples, and its label names the recording.
    """

    values: Array  # The shape is (rows, values per row).
    ids: bytes  # An int64 per row.
    times: bytes  # An int64 per row.
    checks: bytes | bytearray  # A uint32 per row, which is the checksum of its values.
    texts: Mapping[str, Texts]  # The text columns, by name.
    time_kind: TimeKind = TimeKind.ARRIVAL
    tombstones: bytes = b""
    # Rows are numbered from `sequence` upward, unless `sequences` gives an int64 for each.
    sequence: int = 0
    sequences: bytes = b""
    # These positions in the log are known once the record has been encoded or decoded.
    values_at: int = 0
    heap_at: int = 0
    # For each text column, this has each row's offset from `heap_at`, or -1 for no text.
    heap_offsets: dict[str, Array] | None = None

    @classmethod
    def of_rows(
        cls, values: Array, checked: Checked, checks: bytes | bytearray, time_kind: TimeKind
    ) -> "Record":
        """Make a record of rows. Ids and times that are absent stay empty, for the writer to fill.

        `checked` may also hold the rows' sequence numbers, under the name "sequences".
        """
        ids = checked["ids"].tobytes() if "ids" in checked else b""
        times = checked["times"].tobytes() if "times" in checked else b""
        record = cls(values, ids, times, checks, texts_in(checked) if checked else {}, time_kind)
        if "sequences" in checked:
            record.sequences = checked["sequences"].tobytes()
        return record

    @classmethod
    def of_tombstones(cls, tombstones: bytes, sequence: int = 0) -> "Record":
        return cls(_NO_VALUES, b"", b"", b"", {}, tombstones=tombstones, sequence=sequence)

    def id_array(self) -> Array:
        return np.frombuffer(self.ids, np.int64)

    def sequence_array(self) -> Array:
        if self.sequences:
            return np.frombuffer(self.sequences, np.int64)
        return np.arange(self.sequence, self.sequence + len(self.values))

    def next_sequence(self) -> int:
        """Return the sequence number after this write. Any `sequences` must be ascending."""
        if self.sequences:
            return int(self.sequence_array()[-1]) + 1
        return self.sequence + (len(self.values) or 1)  # Tombstones alone take one number.

    def encode(self, offset: int, salt: int) -> bytes:
        """Return the bytes that come before the values, for a record at `offset` in its log.

        This also sets the record's positions in the log.
        """
        flags = HAS_SEQUENCES if self.sequences else 0
        tail = self.sequences + self.tombstones
        heap_bytes = 0
        if self.texts:
            heap = bytearray()
            self.heap_offsets = {}
            for column in TEXT_COLUMNS:
                if column.name in self.texts:
                    flags |= column.record_flag
                    offsets = texts.add_to_heap(self.texts[column.name], heap)
                    self.heap_offsets[column.name] = offsets
                    tail += offsets.tobytes()
            tail += heap
            heap_bytes = len(heap)

        rows, width = self.values.shape
        head = RECORD_HEAD.pack(
            RECORD_MAGIC, DTYPE_CODES[self.values.dtype], flags, self.time_kind, rows, width,
            len(self.tombstones) // TOMBSTONE_BYTES, heap_bytes, self.sequence,
        )  # fmt: skip
        body = b"".join((head, self.ids, self.times, self.checks, tail))
        end = offset + len(body)
        self.heap_at = end - heap_bytes
        self.values_at = end + _CHECKSUM.size
        return body + _CHECKSUM.pack(xxh64_intdigest(body, salt + offset))


@dataclass(slots=True)
class OneRow:
    """A record of one row, which is the fast path of single adds.

    It encodes to the same bytes as a `Record`. For speed, it names each column and has no loops.
    """

    values: Array
    check: bytearray  # The uint32 checksum of the values.
    time_kind: TimeKind
    label: bytes | None
    id: int
    time: int
    sequence: int
    tombstones: bytes

    def encode(self, seed: int) -> bytes:
        """Return the whole record. `seed` is the log's salt plus the record's offset."""
        values = self.values
        tail = self.tombstones
        tombstone_count = len(tail) // TOMBSTONE_BYTES if tail else 0
        flags = 0
        heap = b""
        if (label := self.label) is not None:
            flags = HAS_LABELS
            heap = len(label).to_bytes(2, "little") + label
            tail += bytes(8) + heap  # The label is at offset 0 of the heap.
        body = _ONE_ROW.pack(
            RECORD_MAGIC, DTYPE_CODES[values.dtype], flags, self.time_kind, 1, values.size,
            tombstone_count, len(heap), self.sequence, self.id, self.time, self.check
        ) + tail  # fmt: skip
        return body + _CHECKSUM.pack(xxh64_intdigest(body, seed)) + values.tobytes()


def decode(log: Array, offset: int, salt: int) -> Record | None:
    """Return the record at `offset`, or None if there is no complete and intact one.

    The values of its rows are not checked against their checksums.
    """
    stored = read_record(log, offset, salt)
    if stored is None:
        return None
    texts_at = {} if stored.labels_at is None else {LABELS.name: stored.labels_at}
    return Record(
        values=stored.values,
        ids=stored.ids,
        times=stored.times,
        checks=stored.checks,
        texts={name: texts.texts_at(log, offsets) for name, offsets in texts_at.items()},
        time_kind=TimeKind(stored.time_kind),
        tombstones=stored.tombstones,
        sequence=stored.sequence,
        sequences=stored.sequences,
        values_at=stored.values_at,
        heap_at=0,  # The offsets are already counted from the start of the log.
        heap_offsets={name: np.where(offsets, offsets, -1) for name, offsets in texts_at.items()},
    )


@dataclass(slots=True)
class Logged:
    """The checked contents of consecutive records, which a kernel has read in one call."""

    rows: Array  # The dtype is LOGGED_ROW_DTYPE.
    tombstones: bytes
    end: int  # The offset in the log after the last record.
    next_sequence: int
    time_kind: int


def logged_columns(rows: Array, log: Array) -> Columns:
    """Return a run's columns, without summaries, for `Logged` rows. The log is its store 0."""
    columns = {column.name: rows[column.name] for column in INTEGER_COLUMNS}
    columns["checks"] = rows["checks"]
    columns["sequences"] = rows["sequences"]
    columns["locations"] = np.ascontiguousarray(rows["locations"])
    return columns | logged_text_columns(rows, log)


def logged_text_columns(rows: Array, log: Array) -> Columns:
    """Return a run's entries for each text column in which some of the `Logged` rows have text."""
    columns = {}
    for column in TEXT_COLUMNS:
        offsets = rows[column.logged_field]
        if np.count_nonzero(offsets):
            columns[column.name] = texts.entries(texts.texts_at(log, offsets), offsets, store=0)
    return columns


def row_columns(records: Sequence[Record], store: int = 0) -> Columns:
    """Return a run's columns, without summaries, for records in the store numbered `store`.

    The records must have been encoded or decoded, and their rows must be of equal width.
    """
    counts = np.array([len(record.values) for record in records])
    ends = np.cumsum(counts)
    starts = ends - counts
    row_in_record = np.arange(ends[-1]) - np.repeat(starts, counts)

    dtype_codes = np.array([DTYPE_CODES[record.values.dtype] for record in records])
    value_offsets = np.array([record.values_at for record in records])
    first_locations = np.repeat(location(store, value_offsets, dtype_codes), counts)
    row_bytes = records[0].values.shape[1] * ITEM_SIZES[dtype_codes]
    location_steps = np.repeat(location(0, row_bytes), counts)

    columns = {
        "ids": np.frombuffer(b"".join([record.ids for record in records]), np.int64),
        "times": np.frombuffer(b"".join([record.times for record in records]), np.int64),
        "checks": np.frombuffer(b"".join([record.checks for record in records]), np.uint32),
        "sequences": np.repeat([record.sequence for record in records], counts) + row_in_record,
        "locations": first_locations + location_steps * row_in_record,
    }
    for number, record in enumerate(records):
        if not record.sequences and not record.texts:
            continue
        rows = slice(starts[number], ends[number])
        columns["sequences"][rows] = record.sequence_array()
        for name, heap_offsets in (record.heap_offsets or {}).items():
            offsets = label_offsets(heap_offsets, record.heap_at)
            if name not in columns:
                columns[name] = texts.empty_entries(len(row_in_record))
            columns[name][rows] = texts.entries(record.texts[name], offsets, store)
    return columns
