"""A log, to which each write is appended once. Runs point into logs for their series and texts.

A log's header holds its synced offset, which says how many of its bytes are durable. The writer
updates it after each sync. The update needs no sync of its own, because it is true whenever it
reaches the disk. A bad record before the synced offset is damage. After it, a bad record is only
a write that a crash tore.
"""

import dataclasses
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from xxhash import xxh64_intdigest

from ..errors import CorruptionError
from ..kernels.layout import HIGHEST, LOGGED_ROW_DTYPE, TOMBSTONE_BYTES, Array
from ..summary._summarizer import Summarizer
from . import files, framing
from .folder import Folder, map_stored
from .record import Logged, Record, decode
from .settings import Settings

MAGIC = b"COCONUTL"
FULL_BYTES = 256 << 20  # No record is added to a log that has reached this size.

# The header is a stamp, then the synced offset with its checksum, and then a frame.
_SYNCED_OFFSET = struct.Struct("<QQ")
SYNCED_OFFSET_AT = framing.STAMP_BYTES
FRAME_AT = SYNCED_OFFSET_AT + _SYNCED_OFFSET.size
_MIN_MAP_BYTES = 1 << 20


def encode_synced_offset(offset: int, salt: int) -> bytes:
    return _SYNCED_OFFSET.pack(offset, xxh64_intdigest(offset.to_bytes(8, "little"), salt))


def header(settings: Settings, salt: int) -> bytes:
    """Return the bytes of a new, empty log."""
    frame = framing.frame({"salt": salt, "settings": settings.as_dict()})
    return framing.stamp(MAGIC) + encode_synced_offset(0, salt) + frame


def new_salt() -> int:
    """Return a random seed for a file's checksums, so that another file's bytes never pass them."""
    return int.from_bytes(os.urandom(7), "little")


@dataclass
class Contents:
    """Counts that the manifest keeps for a log, so that compaction can plan without reading it."""

    rows: int = 0
    tombstones: int = 0
    first_sequence: int = HIGHEST
    last_sequence: int = -1
    clean_as_of: int = 0  # No row here was deleted by a write with a lower sequence number.

    def include(self, record: Record) -> None:
        """Count the rows and tombstones of a record."""
        if record.sequences:
            self.include_all(record.sequence_array(), record.tombstones)
        else:
            rows = len(record.values)
            self.include_span(rows, record.sequence, record.sequence + rows - 1, record.tombstones)

    def include_all(self, sequences: Array, tombstones: bytes) -> None:
        """Count some tombstones, and the rows that have these sequence numbers."""
        first, last = int(sequences.min(initial=HIGHEST)), int(sequences.max(initial=-1))
        self.include_span(len(sequences), first, last, tombstones)

    def include_span(self, rows: int, first: int, last: int, tombstones: bytes) -> None:
        """Count some tombstones, and `rows` rows whose sequence numbers span [first, last]."""
        if tombstones:
            self.tombstones += len(tombstones) // TOMBSTONE_BYTES
        if rows:
            self.rows += rows
            if first < self.first_sequence:
                self.first_sequence = first
            if last > self.last_sequence:
                self.last_sequence = last


@dataclass(frozen=True)
class LogEntry:
    """What the manifest stores of a log. The first `size` bytes of the log are durable."""

    name: str
    size: int
    salt: int
    contents: Contents


class Store:
    """A mapped file that holds series: a log, or a tree's raw file. `size` bytes are in use."""

    def __init__(self, path: str, size: int, mapped: Array) -> None:
        self.path = path
        self.size = size
        self._mapped = mapped

    @property
    def data(self) -> Array:
        return self._mapped[: self.size]

    def damaged(self) -> CorruptionError:
        return framing.damaged(self.path, "holds a series or label that fails its checksum")


class Log(Store):
    """A log that is open for reading. A `LogWriter` may be appending to it."""

    def __init__(self, path: str, size: int, mapped: Array, salt: int, contents: Contents) -> None:
        super().__init__(path, size, mapped)
        self.salt = salt
        self.contents = contents

    @classmethod
    def open(cls, folder: Folder, entry: LogEntry) -> "Log":
        path = folder.file(entry.name)
        contents = dataclasses.replace(entry.contents)  # The log updates its own copy.
        return cls(path, entry.size, map_stored(path, entry.size), entry.salt, contents)

    def entry(self) -> LogEntry:
        contents = dataclasses.replace(self.contents)
        return LogEntry(os.path.basename(self.path), self.size, self.salt, contents)

    def prefix(self, size: int) -> "Log":
        """Return a log of only the first `size` bytes, whose contents are not counted."""
        return Log(self.path, size, self._mapped, self.salt, Contents())

    def map_to(self, size: int) -> None:
        """Make sure that the first `size` bytes are mapped. The file must already hold them.

        If the system's maps show appended bytes, the new map has room for the file to grow.
        """
        if size > len(self._mapped):
            if files.system.maps_see_growth:
                self._mapped = files.system.map(self.path, max(2 * size, _MIN_MAP_BYTES))
            else:
                self._mapped = map_stored(self.path, size)

    def synced_offset(self) -> int:
        """Return the synced offset in the header, or 0 if it fails its checksum."""
        stored = self._mapped[SYNCED_OFFSET_AT:FRAME_AT].tobytes()
        offset = int.from_bytes(stored[:8], "little")
        return offset if stored == encode_synced_offset(offset, self.salt) else 0

    def first_record(self) -> int:
        """Check the header, and return the offset of the first record."""
        framing.check_stamp(self.data, MAGIC, self.path)
        content, end = framing.unframe(self.data, FRAME_AT, self.path)
        if content["salt"] != self.salt:
            raise framing.damaged(self.path, "is not the file that the manifest names")
        return end

    def records(self, summarizer: Summarizer | None) -> Iterator[Record]:
        """Yield every record, or raise at a damaged one. Values are checked given a summarizer."""
        data = self.data
        offset = self.first_record()
        while (record := decode(data, offset, self.salt)) is not None:
            if summarizer and not intact_rows(record, summarizer).all():
                break
            offset = record.values_at + record.values.nbytes
            yield record
        self._require_read_to(offset, len(data))

    def read(self, summarizer: Summarizer, start: int, end: int, durable: int) -> Logged:
        """Read and check the records between the offsets `start` and `end`, in one kernel call.

        Reading stops at the first bad record. If that lies before `durable`, the log is damaged.
        """
        found = summarizer.read_log(self._mapped[:end], start, self.salt, summarizer.threads)
        logged = Logged(np.frombuffer(found[0], LOGGED_ROW_DTYPE), *found[1:])
        self._require_read_to(logged.end, durable)
        return logged

    def _require_read_to(self, offset: int, durable: int) -> None:
        if offset < durable:
            raise framing.damaged(self.path, f"has a damaged record at byte {offset:,}")

    def read_to_end(self, summarizer: Summarizer, start: int = 0) -> Logged:
        """Read the records from `start` on, including those written since the manifest was.

        This sets `size` to the end of the last good record.
        """
        # Read the synced offset before the file's size, since a live writer may be raising both.
        durable = max(self.size, self.synced_offset())
        try:
            end = files.system.size(self.path)
            self.map_to(end)
        except FileNotFoundError:
            raise framing.damaged(self.path, "is missing") from None
        if end < durable:
            raise framing.damaged(self.path, f"has {end:,} bytes, and should have {durable:,}")
        self.size = durable
        logged = self.read(summarizer, start or self.first_record(), end, durable)
        self.size = logged.end
        return logged

    def check_sealed(self) -> None:
        """Raise unless the header says that the whole log is durable, as a finished log's must."""
        if self.synced_offset() != self.size:
            raise framing.damaged(self.path, "has a damaged header")

    def sealed_copy(self, size: int) -> Iterator[bytes | Array]:
        """Yield, in chunks, a copy of the first `size` bytes whose synced offset is `size`."""
        yield self._mapped[:SYNCED_OFFSET_AT]
        yield encode_synced_offset(size, self.salt)
        yield self._mapped[FRAME_AT:size]


def intact_rows(record: Record, summarizer: Summarizer) -> Array:
    """Return a mask of the record's rows whose values match their checksums."""
    return summarizer.intact(record.values, np.frombuffer(record.checks, np.uint32))
