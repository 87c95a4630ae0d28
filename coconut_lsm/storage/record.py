"""A log record: one atomic write, and its bytes. docs/design/formats.md draws the layout."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from xxhash import xxh3_128_digest, xxh64_intdigest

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

_CHECKSUM = struct.Struct("<Q")
_ONE_ROW = struct.Struct(RECORD_HEAD.format + "qq4s")  # then the id, time and check


@dataclass(slots=True)
class Record:
    """Tombstones, then rows to add. A chunk of a recording is one row, labelled with its name.

    The columns are kept as bytes, which costs a small write much less than arrays would.
    """

    values: Array  # (rows, width)
    ids: bytes  # int64
    times: bytes  # int64
    checks: bytes | bytearray  # uint32
    labels: Sequence[bytes | None] | None = None
    clock: TimeKind = TimeKind.ARRIVAL
    tombstones: bytes = b""
    sequence: int = 0  # of the first row; the others count on, unless `sequences` has them
    sequences: bytes = b""
    # Where the values and each label lie in the log, once written or read.
    values_at: int = 0
    labels_at: Array | None = None

    @classmethod
    def of_tombstones(cls, tombstones: bytes, sequence: int = 0) -> "Record":
        return cls(np.empty((0, 0)), b"", b"", b"", tombstones=tombstones, sequence=sequence)

    def id_array(self) -> Array:
        return np.frombuffer(self.ids, np.int64)

    def sequence_array(self) -> Array:
        if self.sequences:
            return np.frombuffer(self.sequences, np.int64)
        return np.arange(self.sequence, self.sequence + len(self.values))

    def next_sequence(self) -> int:
        return self.sequence + (len(self.values) or 1)

    def encode(self, offset: int, salt: int) -> bytes:
        """All that goes before the values, for a record at `offset`."""
        values, rest = self.values, self.sequences + self.tombstones
        flags, heap = HAS_SEQUENCES if self.sequences else 0, b""
        dead = len(self.tombstones) // TOMBSTONE_BYTES
        if self.labels is not None:
            relative, heap = _pack_labels(self.labels)
            flags, rest = flags | HAS_LABELS, rest + relative.tobytes() + heap
        (rows, width), code = values.shape, DTYPE_CODES[values.dtype]
        head = RECORD_HEAD.pack(
            RECORD_MAGIC, code, flags, self.clock, rows, width, dead, len(heap), self.sequence
        )
        body = b"".join((head, self.ids, self.times, self.checks, rest))
        end = offset + len(body)
        self.values_at = end + 8
        if self.labels is not None:
            self.labels_at = label_offsets(relative, end - len(heap))
        return body + _CHECKSUM.pack(xxh64_intdigest(body, salt + offset))


@dataclass(slots=True)
class OneRow:
    """A record of one row. It has the bytes of a Record, and is quicker to make."""

    values: Array
    check: bytearray
    clock: TimeKind
    label: bytes | None
    id: int
    time: int
    sequence: int
    tombstones: bytes

    def encode(self, seed: int) -> bytes:
        """The whole record. `seed` is the log's salt plus the record's offset."""
        values, rest, flags, heap = self.values, self.tombstones, 0, b""
        dead = len(rest) // TOMBSTONE_BYTES if rest else 0
        if (label := self.label) is not None:
            flags, heap = HAS_LABELS, len(label).to_bytes(2, "little") + label
            rest += bytes(8) + heap  # it is at place 0
        body = _ONE_ROW.pack(
            RECORD_MAGIC, DTYPE_CODES[values.dtype], flags, self.clock, 1, values.size, dead,
            len(heap), self.sequence, self.id, self.time, self.check
        ) + rest  # fmt: skip
        return body + _CHECKSUM.pack(xxh64_intdigest(body, seed)) + values.tobytes()


def decode(data: Array, offset: int, salt: int) -> Record | None:
    """The record at `offset`, or None if no whole one is there. Its values are not checked."""
    if (found := read_record(data, offset, salt)) is None:
        return None
    labels = None if found.labels_at is None else labels_at(data, found.labels_at)
    parts: dict[str, Any] = found._asdict() | {"labels": labels, "clock": TimeKind(found.clock)}
    return Record(**parts)


@dataclass(slots=True)
class Logged:
    """Many records, read at once and checked."""

    rows: Array  # LOGGED_ROW_DTYPE
    tombstones: bytes
    end: int  # in the log
    next_sequence: int
    clock: int


def logged_columns(rows: Array, data: Array) -> Columns:
    """As `row_columns`, for LOGGED_ROW_DTYPE rows of the log whose bytes are `data`."""
    columns = {name: rows[name] for name in ("ids", "times", "checks", "sequences")}
    columns["locations"] = np.ascontiguousarray(rows["locations"])
    if np.count_nonzero(places := rows["label_at"]):
        labels = columns["labels"] = np.empty((len(rows), 3), np.int64)
        labels[:, 0], labels[:, 1:] = location(0, places), label_hashes(labels_at(data, places))
    return columns


def _pack_labels(labels: Sequence[bytes | None]) -> tuple[Array, bytes]:
    """Each distinct label once, after its size; and where each row's is, or -1."""
    places: dict[bytes | None, int] = {None: -1}
    heap = bytearray()
    for label in dict.fromkeys(labels):
        if label is not None:
            places[label] = len(heap)
            heap += len(label).to_bytes(2, "little") + label
    return np.array([places[label] for label in labels], np.int64), bytes(heap)


def label_at(data: memoryview, at: int) -> bytes:
    return bytes(data[at + 2 : at + 2 + int.from_bytes(data[at : at + 2], "little")])


def labels_at(data: Array, offsets: Array) -> list[bytes | None]:
    view, places = data.data, offsets.tolist()
    known = {at: label_at(view, at) if at else None for at in set(places)}
    return [known[at] for at in places]


def label_hashes(labels: Sequence[bytes | None]) -> Array:
    """Two int64 for each label, by which a run tells labels apart; zeros for None."""
    known = {label: bytes(16) if label is None else xxh3_128_digest(label) for label in set(labels)}
    return np.frombuffer(b"".join([known[label] for label in labels]), np.int64).reshape(-1, 2)


def row_columns(records: Sequence[Record], store: int = 0) -> Columns:
    """What a run keeps of the rows of written records, apart from their summaries."""
    counts = np.array([len(record.values) for record in records])
    ends, width = np.cumsum(counts), records[0].values.shape[1]
    codes = np.array([DTYPE_CODES[record.values.dtype] for record in records])
    firsts = location(store, np.array([record.values_at for record in records]), codes)
    steps = location(0, width * ITEM_SIZES[codes])
    within = np.arange(ends[-1]) - np.repeat(ends - counts, counts)
    columns = {
        "ids": np.frombuffer(b"".join([record.ids for record in records]), np.int64),
        "times": np.frombuffer(b"".join([record.times for record in records]), np.int64),
        "checks": np.frombuffer(b"".join([record.checks for record in records]), np.uint32),
        "sequences": np.repeat([record.sequence for record in records], counts) + within,
        "locations": np.repeat(firsts, counts) + np.repeat(steps, counts) * within,
    }
    for place in [n for n, record in enumerate(records) if record.sequences or record.labels]:
        record, rows = records[place], slice(ends[place] - counts[place], ends[place])
        columns["sequences"][rows] = record.sequence_array()
        if record.labels and record.labels_at is not None:
            if "labels" not in columns:
                columns["labels"] = np.zeros((len(within), 3), np.int64)
            places = np.where(record.labels_at, location(store, record.labels_at), 0)
            columns["labels"][rows, 0] = places
            columns["labels"][rows, 1:] = label_hashes(record.labels)
    return columns
