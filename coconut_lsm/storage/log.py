"""The log: records appended once, and the store that runs point into."""

import contextlib
import dataclasses
import errno
import os
import struct
import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from xxhash import xxh64_intdigest

from ..errors import CorruptionError
from ..kernels.layout import HIGHEST, LOGGED_ROW_DTYPE, TOMBSTONE_BYTES, Array
from ..summary._summarizer import Summarizer
from . import files, framing
from .background import BackgroundThread
from .folder import Folder, map_stored
from .record import Logged, OneRow, Record, decode
from .settings import Settings

MAGIC = b"COCONUTL"
FULL_BYTES = 256 << 20  # a log that has reached this takes no further record
_SYNC_STEP = 2 << 20  # bytes that are worth a sync of their own, ahead of the one that counts

# After each sync, the mark says how far the log is durable. It needs no sync of its own: whenever
# it reaches the disk, it is true. Past the mark a bad record is a torn tail; before it, damage.
_MARK = struct.Struct("<QQ")
_MARK_AT = framing.STAMP_BYTES
HEADER_AT = _MARK_AT + _MARK.size


def _mark(size: int, salt: int) -> bytes:
    return _MARK.pack(size, xxh64_intdigest(size.to_bytes(8, "little"), salt))


def header(settings: Settings, salt: int) -> bytes:
    described = framing.frame({"salt": salt, "settings": settings.as_dict()})
    return framing.stamp(MAGIC) + _mark(0, salt) + described


def new_salt() -> int:
    """Seeds a file's checksums, so that no other file's bytes pass for its own."""
    return int.from_bytes(os.urandom(7), "little")


@dataclass
class Contents:
    """What the manifest says of a log, so that compaction need not read it."""

    rows: int = 0
    tombstones: int = 0
    first_sequence: int = HIGHEST
    last_sequence: int = -1
    clean_as_of: int = 0  # no row here was deleted by a write with a lower sequence number

    def include(self, record: Record) -> None:
        if record.sequences:
            self.include_all(record.sequence_array(), record.tombstones)
        else:
            rows = len(record.values)
            self.include_span(rows, record.sequence, record.sequence + rows - 1, record.tombstones)

    def include_all(self, sequences: Array, tombstones: bytes) -> None:
        first, last = int(sequences.min(initial=HIGHEST)), int(sequences.max(initial=-1))
        self.include_span(len(sequences), first, last, tombstones)

    def include_span(self, rows: int, first: int, last: int, tombstones: bytes) -> None:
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
    """A log as the manifest names it. `size` bytes of it are durable."""

    name: str
    size: int
    salt: int
    contents: Contents


class Store:
    """A file that holds series, of which the first `size` bytes are in use."""

    def __init__(self, path: str, size: int, mapped: Array) -> None:
        self.path, self.size, self._mapped = path, size, mapped

    @property
    def data(self) -> Array:
        return self._mapped[: self.size]

    def damaged(self) -> CorruptionError:
        return framing.damaged(self.path, "holds a series or label that fails its checksum")


class Log(Store):
    def __init__(self, path: str, size: int, mapped: Array, salt: int, contents: Contents) -> None:
        super().__init__(path, size, mapped)
        self.salt, self.contents = salt, contents

    @classmethod
    def open(cls, folder: Folder, entry: LogEntry) -> "Log":
        path, contents = folder.file(entry.name), dataclasses.replace(entry.contents)
        return cls(path, entry.size, map_stored(path, entry.size), entry.salt, contents)

    def entry(self) -> LogEntry:
        contents = dataclasses.replace(self.contents)
        return LogEntry(os.path.basename(self.path), self.size, self.salt, contents)

    def prefix(self, size: int) -> "Log":
        return Log(self.path, size, self._mapped, self.salt, Contents())

    def map_to(self, size: int) -> None:
        """Map `size` bytes, which the file must hold by now; and where that works, room to grow."""
        if size > len(self._mapped):
            if files.system.maps_see_growth:
                self._mapped = files.system.map(self.path, max(2 * size, 1 << 20))
            else:
                self._mapped = map_stored(self.path, size)

    def marked(self) -> int:
        """How far the mark says the log is durable; 0 if the mark is torn."""
        mark = self._mapped[_MARK_AT:HEADER_AT].tobytes()
        size = int.from_bytes(mark[:8], "little")
        return size if mark == _mark(size, self.salt) else 0

    def first_record(self) -> int:
        framing.check_stamp(self.data, MAGIC, self.path)
        described, end = framing.unframe(self.data, HEADER_AT, self.path)
        if described["salt"] != self.salt:
            raise framing.damaged(self.path, "is not the file that the manifest names")
        return end

    def records(self, summarizer: Summarizer | None) -> Iterator[Record]:
        """Each record in turn, with its values checked unless `summarizer` is None."""
        data, offset = self.data, self.first_record()
        while (record := decode(data, offset, self.salt)) is not None:
            if summarizer and not intact_rows(record, summarizer).all():
                break
            offset = record.values_at + record.values.nbytes
            yield record
        self._require(offset, len(data))

    def read(self, summarizer: Summarizer, start: int, end: int, least: int) -> Logged:
        """The records in [start, end) at once. A bad one ends them; before `least` it is damage."""
        found = summarizer.read_log(self._mapped[:end], start, self.salt, summarizer.threads)
        logged = Logged(np.frombuffer(found[0], LOGGED_ROW_DTYPE), *found[1:])
        self._require(logged.end, least)
        return logged

    def _require(self, offset: int, least: int) -> None:
        if offset < least:
            raise framing.damaged(self.path, f"has a damaged record at byte {offset:,}")

    def follow(self, summarizer: Summarizer, start: int = 0) -> Logged:
        """`read` to the end of a log that may have grown since the manifest; `size` follows."""
        durable = self.marked()  # before the file's size, which a live writer only ever raises
        try:
            end = files.system.size(self.path)
            self.map_to(end)
        except FileNotFoundError:
            raise framing.damaged(self.path, "is missing") from None
        if end < (least := max(self.size, durable)):
            raise framing.damaged(self.path, f"has {end:,} bytes, and should have {least:,}")
        self.size = least
        logged = self.read(summarizer, start or self.first_record(), end, least)
        self.size = logged.end
        return logged

    def check_sealed(self) -> None:
        if self.marked() != self.size:
            raise framing.damaged(self.path, "has a damaged header")

    def sealed_copy(self, size: int) -> Iterator[bytes | Array]:
        """The pieces of a file that holds the first `size` bytes, all marked durable."""
        yield self._mapped[:_MARK_AT]
        yield _mark(size, self.salt)
        yield self._mapped[HEADER_AT:size]


def intact_rows(record: Record, summarizer: Summarizer) -> Array:
    return summarizer.intact(record.values, np.frombuffer(record.checks, np.uint32))


class LogWriter:
    """Appends come from one thread at a time; any thread may sync."""

    def __init__(self, log: Log, file: int, synced: int) -> None:
        self.log, self._file, self._synced = log, file, synced
        self._syncing = threading.Lock()
        self._failure: OSError | None = None
        self._copied = 0  # of the file; it may end inside a record
        self._follower: threading.Thread | None = None

    @classmethod
    def create(cls, path: str, settings: Settings, clean_as_of: int = 0) -> "LogWriter":
        salt = new_salt()
        head = header(settings, salt)
        log = Log(path, len(head), np.empty(0, np.uint8), salt, Contents(clean_as_of=clean_as_of))
        file = files.system.create(path)
        try:
            files.system.write(file, 0, head)
            log.map_to(log.size)
        except BaseException:
            files.system.close(file)
            raise
        return cls(log, file, 0)

    @classmethod
    def seal_recovered(cls, log: Log) -> None:
        """Make all that was replayed durable."""
        start = max(log.marked(), HEADER_AT)
        writer = cls(log, files.system.reopen(log.path), 0)
        try:
            # After a failed sync the cache may hold bytes that it will never write by itself.
            for at in range(start, log.size, 1 << 22):
                files.system.write(writer._file, at, log.data[at : at + (1 << 22)].tobytes())
            writer.seal()
        finally:
            writer.close()

    def place(self, record: Record) -> bytes:
        """Tell the next record where it will lie. Returns its head, for `append`."""
        return record.encode(self.log.size, self.log.salt)

    def append(self, record: Record, head: bytes) -> None:
        if record.values.nbytes < 65536:
            self._append_small(head + record.values.tobytes())
        else:
            self._append_large(head, record.values.reshape(-1).view(np.uint8))
        self.log.contents.include(record)

    def append_row(self, row: OneRow) -> None:
        log = self.log
        self._append_small(row.encode(log.salt + log.size))
        log.contents.include_span(1, row.sequence, row.sequence, row.tombstones)

    def _append_small(self, record: bytes) -> None:
        self._refuse_after_failure()
        log = self.log
        end = log.size + len(record)
        files.system.write(self._file, log.size, record)
        log.map_to(end)
        log.size = end

    def _append_large(self, head: bytes, values: Array) -> None:
        self._refuse_after_failure()
        log, start = self.log, self.log.size + len(head)
        files.system.write(self._file, log.size, head)
        for at in range(0, len(values), _SYNC_STEP):
            if at:
                self._sync_soon(start + at)
            files.system.write(self._file, start + at, values[at : at + _SYNC_STEP])
        log.map_to(start + len(values))
        log.size = start + len(values)
        if len(values) >= _SYNC_STEP:
            self._sync_soon(log.size)

    def _sync_soon(self, size: int) -> None:
        """Keep the disk busy behind the copy, so that the sync that counts has little left to do.

        Starting write-back alone is not enough: a disk's cache may do nothing until a flush.
        """
        self._copied = size
        if not (self._follower and self._follower.is_alive()):
            self._follower = BackgroundThread("coconut-sync", self._follow)
            with contextlib.suppress(RuntimeError):  # no thread to be had: the sync comes later
                self._follower.start()

    def _follow(self) -> None:
        """A failure is kept for the next append, sync or seal."""
        done = 0
        with contextlib.suppress(OSError):
            while done != self._copied:
                self.sync(done := self._copied)

    def _refuse_after_failure(self) -> None:
        """A second sync may report success for bytes that the first lost."""
        if self._failure:
            raise self._failure

    def sync(self, size: int) -> None:
        """Make the first `size` bytes durable. Threads that wait here share the next sync."""
        with self._syncing:
            if self._synced >= size:
                return
            self._refuse_after_failure()
            if self._file < 0:
                raise OSError(errno.EBADF, "the log was closed before it was synced", self.log.path)
            size = self.log.size
            try:
                files.system.sync(self._file)
                files.system.write(self._file, _MARK_AT, _mark(size, self.log.salt))
            except OSError as error:
                self._failure = error
                raise
            self._synced = size

    def seal(self) -> None:
        """Finish the log: from here on, any change to its bytes is damage."""
        self.sync(self.log.size)
        with self._syncing:
            self._refuse_after_failure()  # the records may all be durable, and yet the mark lost
            files.system.sync(self._file)  # for the mark

    def seal_unnamed(self) -> None:
        """`seal` in one sync, for a log that no manifest names yet: its mark may come early."""
        with self._syncing:
            self._refuse_after_failure()
            files.system.write(self._file, _MARK_AT, _mark(self.log.size, self.log.salt))
            files.system.sync(self._file)
            self._synced = self.log.size

    def close(self) -> None:
        with self._syncing:
            file, self._file = self._file, -1
            if file >= 0:
                files.system.close(file)


class LogSeries:
    """Writes records to as many new logs as they need, for a run that no manifest names yet."""

    def __init__(
        self, folder: Folder, settings: Settings, stores: list[Store], clean_as_of: int = 0
    ) -> None:
        self._folder, self._settings, self._clean_as_of = folder, settings, clean_as_of
        self._stores = stores
        self._writer: LogWriter | None = None
        self._paths: list[str] = []

    def append(self, record: Record) -> int:
        """Write a record, and return the place of its log in `stores`."""
        if self._writer and self._writer.log.size >= FULL_BYTES:
            self.finish()
        if not self._writer:
            self._paths.append(self._folder.new_file("log"))
            self._writer = LogWriter.create(self._paths[-1], self._settings, self._clean_as_of)
            self._stores.append(self._writer.log)
        self._writer.append(record, self._writer.place(record))
        return len(self._stores) - 1

    def finish(self) -> None:
        if self._writer:
            self._writer.seal_unnamed()
            self._writer.close()
            self._writer = None

    def __enter__(self) -> "LogSeries":
        return self

    def __exit__(self, failed: type[BaseException] | None, *_: object) -> None:
        if failed:
            self._folder.discard(self._paths)
        if self._writer:
            self._writer.close()
