"""Splits one record of a log into its parts. docs/design/formats.md describes the bytes."""

import itertools
from typing import NamedTuple

import numpy as np
from xxhash import xxh64_intdigest

from . import layout
from .layout import DTYPES, RECORD_HEAD, Array

_CHECKSUM_BYTES = 8


class StoredRecord(NamedTuple):
    """The parts of a log record. The values have not been compared with their checksums."""

    values: Array
    ids: bytes
    times: bytes
    checks: bytes  # The checksum of each row's values.
    sequences: bytes  # Empty if the rows are numbered consecutively from `sequence`.
    tombstones: bytes
    labels_at: Array | None  # The offset of each row's label in the log, or 0 if it has none.
    time_kind: int  # The kind of the times.
    sequence: int
    values_at: int  # The offset of the values in the log.


def read_record(data: Array, offset: int, salt: int) -> StoredRecord | None:
    """Return the record at `offset`, or None if it is cut short or fails its checksum."""
    if offset + RECORD_HEAD.size > len(data):
        return None
    view = data.data
    head = RECORD_HEAD.unpack_from(view, offset)
    magic, dtype_code, flags, time_kind, rows, width, tombstone_count, label_bytes, sequence = head
    if magic != layout.RECORD_MAGIC or dtype_code >= len(DTYPES):
        return None
    has_labels = flags & layout.HAS_LABELS
    part_sizes = (
        8 * rows,  # ids
        8 * rows,  # times
        4 * rows,  # checksums
        8 * rows if flags & layout.HAS_SEQUENCES else 0,
        layout.TOMBSTONE_BYTES * tombstone_count,
        8 * rows if has_labels else 0,
    )
    edges = list(itertools.accumulate(part_sizes, initial=offset + RECORD_HEAD.size))
    texts_at = edges[-1]
    checksum_at = texts_at + label_bytes
    values_at = checksum_at + _CHECKSUM_BYTES
    end = values_at + rows * width * DTYPES[dtype_code].itemsize
    if end > len(data):
        return None
    checksum = int.from_bytes(view[checksum_at:values_at], "little")
    if checksum != xxh64_intdigest(view[offset:checksum_at], salt + offset):
        return None
    ids, times, checks, sequences, tombstones, label_positions = (
        bytes(view[start:stop]) for start, stop in itertools.pairwise(edges)
    )
    labels_at = None
    if has_labels:
        labels_at = layout.label_offsets(np.frombuffer(label_positions, "i8"), texts_at)
    values = data[values_at:end].view(DTYPES[dtype_code]).reshape(rows, width)
    return StoredRecord(
        values, ids, times, checks, sequences, tombstones, labels_at, time_kind, sequence, values_at
    )
