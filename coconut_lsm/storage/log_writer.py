"""Appending records to logs, and making them durable."""

import contextlib
import errno
import threading

import numpy as np

from ..kernels.layout import Array
from . import files
from .background import BackgroundThread
from .folder import Folder
from .log import (
    FRAME_AT,
    FULL_BYTES,
    SYNCED_OFFSET_AT,
    Contents,
    Log,
    Store,
    encode_synced_offset,
    header,
    new_salt,
)
from .record import OneRow, Record
from .settings import Settings

_SMALL_RECORD_BYTES = 1 << 16  # Below this size, a record's head and values share one write.
_SYNC_STEP = 2 << 20  # A large record is synced in the background after each step of this size.
_REWRITE_STEP = 4 << 20


class LogWriter:
    """Appends to one log. Only one thread at a time may append, but any thread may sync."""

    def __init__(self, log: Log, file: int, synced: int) -> None:
        self.log = log
        self._file = file
        self._synced = synced
        self._sync_lock = threading.Lock()
        self._failure: OSError | None = None
        # The background thread syncs up to this offset, which may be inside a record.
        self._background_target = 0
        self._background_thread: threading.Thread | None = None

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
        """Make everything that recovery replayed from a log durable, and finish the log."""
        start = max(log.synced_offset(), FRAME_AT)
        writer = cls(log, files.system.reopen(log.path), 0)
        try:
            # After a failed sync, the page cache may hold bytes that it will never write to the
            # disk. Writing them again makes the next sync include them.
            for at in range(start, log.size, _REWRITE_STEP):
                files.system.write(writer._file, at, log.data[at : at + _REWRITE_STEP].tobytes())
            writer.seal()
        finally:
            writer.close()

    def encode_next(self, record: Record) -> bytes:
        """Encode a record as the log's next one, and return the head that `append` needs."""
        return record.encode(self.log.size, self.log.salt)

    def append(self, record: Record, head: bytes) -> None:
        """Write the record last given to `encode_next`. It is not durable until the next sync."""
        if record.values.nbytes < _SMALL_RECORD_BYTES:
            self._append_small(head + record.values.tobytes())
        else:
            self._append_large(head, record.values.reshape(-1).view(np.uint8))
        self.log.contents.include(record)

    def append_row(self, row: OneRow) -> None:
        """Encode and write a record of one row. It is not durable until the next sync."""
        log = self.log
        self._append_small(row.encode(log.salt + log.size))
        log.contents.include_span(1, row.sequence, row.sequence, row.tombstones)

    def _append_small(self, record: bytes) -> None:
        if self._failure:  # The test here saves a call for each single row.
            self._raise_earlier_failure()
        log = self.log
        end = log.size + len(record)
        files.system.write(self._file, log.size, record)
        log.map_to(end)
        log.size = end

    def _append_large(self, head: bytes, values: Array) -> None:
        self._raise_earlier_failure()
        log = self.log
        start = log.size + len(head)
        files.system.write(self._file, log.size, head)
        for at in range(0, len(values), _SYNC_STEP):
            if at:
                self._sync_in_background(start + at)
            files.system.write(self._file, start + at, values[at : at + _SYNC_STEP])
        log.map_to(start + len(values))
        log.size = start + len(values)
        if len(values) >= _SYNC_STEP:
            self._sync_in_background(log.size)

    def _sync_in_background(self, size: int) -> None:
        """Start syncing while a large record is still being copied, to shorten the final sync.

        Only starting write-back is not enough, because a disk's cache may idle until a flush.
        """
        self._background_target = size
        if not (self._background_thread and self._background_thread.is_alive()):
            self._background_thread = BackgroundThread("coconut-sync", self._sync_to_target)
            # If no thread can be started, the final sync does all the work.
            with contextlib.suppress(RuntimeError):
                self._background_thread.start()

    def _sync_to_target(self) -> None:
        """Sync until the target stops moving. The next append, sync or seal raises any failure."""
        target = 0
        with contextlib.suppress(OSError):
            while target != self._background_target:
                target = self._background_target
                self.sync(target)

    def _raise_earlier_failure(self) -> None:
        """A failed sync is final, because a retry may report success for bytes that were lost."""
        if self._failure:
            raise self._failure

    def _write_synced_offset(self, offset: int) -> None:
        encoded = encode_synced_offset(offset, self.log.salt)
        files.system.write(self._file, SYNCED_OFFSET_AT, encoded)

    def sync(self, size: int) -> None:
        """Make the first `size` bytes durable. Threads that wait here share the next sync."""
        with self._sync_lock:
            if self._synced >= size:
                return
            self._raise_earlier_failure()
            if self._file < 0:
                raise OSError(errno.EBADF, "the log was closed before it was synced", self.log.path)
            size = self.log.size
            try:
                files.system.sync(self._file)
                self._write_synced_offset(size)
            except OSError as error:
                self._failure = error
                raise
            self._synced = size

    def seal(self) -> None:
        """Finish the log durably. After this, any change to its bytes counts as damage."""
        self.sync(self.log.size)
        with self._sync_lock:
            # All the records may be durable even though writing the synced offset failed.
            self._raise_earlier_failure()
            files.system.sync(self._file)  # This second sync is for the synced offset.

    def seal_unnamed(self) -> None:
        """Finish a log that no manifest names yet, with one sync in place of two.

        Nothing reads such a log after a crash, so its synced offset may reach the disk first.
        """
        with self._sync_lock:
            self._raise_earlier_failure()
            self._write_synced_offset(self.log.size)
            files.system.sync(self._file)
            self._synced = self.log.size

    def close(self) -> None:
        with self._sync_lock:
            file, self._file = self._file, -1
            if file >= 0:
                files.system.close(file)


class RollingLogWriter:
    """Writes the records of a run that no manifest names yet, to as many new logs as they need.

    Each new log is appended to `stores`. If the `with` block fails, the logs are removed.
    """

    def __init__(
        self, folder: Folder, settings: Settings, stores: list[Store], clean_as_of: int = 0
    ) -> None:
        self._folder = folder
        self._settings = settings
        self._stores = stores
        self._clean_as_of = clean_as_of
        self._writer: LogWriter | None = None
        self._paths: list[str] = []

    def append(self, record: Record) -> int:
        """Write a record, and return the number of its log in `stores`."""
        if self._writer and self._writer.log.size >= FULL_BYTES:
            self.finish()
        if not self._writer:
            self._paths.append(self._folder.new_file("log"))
            self._writer = LogWriter.create(self._paths[-1], self._settings, self._clean_as_of)
            self._stores.append(self._writer.log)
        self._writer.append(record, self._writer.encode_next(record))
        return len(self._stores) - 1

    def finish(self) -> None:
        """Seal and close the current log."""
        if self._writer:
            self._writer.seal_unnamed()
            self._writer.close()
            self._writer = None

    def __enter__(self) -> "RollingLogWriter":
        return self

    def __exit__(self, failed: type[BaseException] | None, *_: object) -> None:
        if failed:
            self._folder.discard(self._paths)
        if self._writer:
            self._writer.close()
