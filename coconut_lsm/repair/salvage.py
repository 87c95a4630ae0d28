"""Reading what is left of a damaged index, without changing any of its files."""

import os
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..errors import CorruptionError, InputError
from ..kernels.layout import PAGE, RECORD_MAGIC, Array
from ..storage import files, framing, log, manifest, record, run
from ..storage.folder import MANIFEST, Folder
from ..storage.log import Contents, Log, LogEntry
from ..storage.manifest import Manifest, RunEntry
from ..storage.record import Record
from ..storage.run import Description, Run
from ..storage.settings import Settings

_SEARCH_STEP_BYTES = 1 << 20


@dataclass(eq=False)
class SalvagedRun:
    """What is left of a run that the manifest names. `run` is None if its file is unusable."""

    entry: RunEntry
    run: Run | None
    logs: list[Log]
    bad_pages: Array


class DamagedIndex:
    """The files of an index, opened as far as their damage allows.

    Attributes:
        problems: a line of text for each fault that has been found so far.
        unreadable_logs: the logs in which `records` had to skip bytes, and so lost unknown writes.
        has_manifest: False if `manifest` had to be rebuilt from the headers of the other files.
        unflushed_logs: the logs whose rows are not yet in a run.
    """

    def __init__(self, folder: Folder, threads: int) -> None:
        self.folder = folder
        self.problems: list[str] = []
        self.unreadable_logs: list[Log] = []
        self._durable_sizes: dict[Log, int] = {}
        try:
            if not folder.holds_index():
                raise InputError(f"there is no index at {folder.path}. Check the path.")
            self.manifest = manifest.read(folder)
            self.has_manifest = True
        except CorruptionError:
            self.manifest = self._rebuild_manifest()
            self.has_manifest = False
        self.settings = self.manifest.settings
        self.summarizer = self.settings.summarizer(threads)
        self.runs = [self._open_run(entry) for entry in self.manifest.runs]
        self.unflushed_logs = [self._open_log(entry) for entry in self.manifest.logs]

    def _report(self, path: str, fault: str) -> None:
        self.problems.append(f"{os.path.basename(path)} {fault}")

    def _map(self, name: str) -> Array:
        """Map a whole file. A missing file gives an empty array."""
        path = self.folder.file(name)
        try:
            return files.system.map(path, files.system.size(path))
        except FileNotFoundError:
            return np.empty(0, np.uint8)

    def _rebuild_manifest(self) -> Manifest:
        """Work out a manifest from the headers of the logs and the descriptions of the runs."""
        self._report(MANIFEST, "is missing or damaged, so the files were read without it")
        runs = []
        logs = []
        settings = None
        for name in self.folder.numbered():
            data = self._map(name)
            try:
                if name.endswith(".log"):
                    header, _ = framing.unframe(data, log.FRAME_AT, name)
                    logs.append(LogEntry(name, 0, header["salt"], Contents()))
                    settings = header["settings"]
                elif name.endswith(".run"):
                    description = run.read_description(data, name)
                    settings = description.settings
                    # Samples are only in runs. Series are all in the logs, so they need no runs.
                    if settings["kind"] == "recordings":
                        runs.append(RunEntry(name, description, []))
            except CorruptionError:
                self._report(name, "cannot be read")
        if settings is None:
            raise CorruptionError(f"no file in {self.folder.path} can be read. Restore a backup.")
        return Manifest(Settings(**settings), runs, logs)

    def _open_log(self, entry: LogEntry, sealed: bool = False) -> Log:
        data = self._map(entry.name)
        opened = Log(self.folder.file(entry.name), len(data), data, entry.salt, Contents())
        self._durable_sizes[opened] = max(entry.size, opened.synced_offset())
        if sealed and len(data) >= entry.size and opened.synced_offset() != entry.size:
            self._report(opened.path, "has a damaged synced offset in its header")
        return opened

    def _open_run(self, entry: RunEntry) -> SalvagedRun:
        description = entry.description
        path = self.folder.file(entry.name)
        data = self._map(entry.name)
        logs = [self._open_log(log_entry, sealed=True) for log_entry in entry.logs]
        pages = -(-description.body // PAGE)
        if len(data) < description.body + 8 * pages:
            self._report(path, "is missing or cut short")
            return SalvagedRun(entry, None, logs, np.arange(pages))
        opened = Run.from_map(data, path, description, logs, self.summarizer)
        bad_pages = opened.bad_pages(0, pages)
        if len(bad_pages):
            self._report(path, f"has {len(bad_pages):,} damaged pages, of {pages:,}")
        elif not _has_description(data, path, description):
            self._report(path, "has a damaged description; the manifest's copy was used")
        return SalvagedRun(entry, opened, logs, bad_pages)

    def records(self, source: Log) -> Iterator[tuple[Record, Array]]:
        """Yield each readable record of a log, with a mask of its intact rows.

        A bad record beyond the durable part of the log is a torn write, and silently ends the log.
        """
        data = source.data
        durable = self._durable_sizes[source]
        offset = self._first_readable_record(source)
        while offset < len(data):
            found = record.decode(data, offset, source.salt)
            if found is None:
                if offset >= durable:
                    return
                resumed = _find_next_record(source, offset + 1)
                self._report(source.path, f"cannot be read from byte {offset:,} to {resumed:,}")
                self.unreadable_logs.append(source)
                offset = resumed
                continue
            intact = log.intact_rows(found, self.summarizer)
            if not intact.all():
                if offset >= durable:
                    return
                self._report(source.path, f"has damaged values in the record at byte {offset:,}")
            offset = found.values_at + found.values.nbytes
            yield found, intact
        if 0 < len(data) < durable:
            self._report(source.path, f"is cut short, to {len(data):,} bytes of {durable:,}")
            self.unreadable_logs.append(source)

    def _first_readable_record(self, source: Log) -> int:
        try:
            return source.first_record()
        except CorruptionError:
            fault = "has a damaged header" if source.size else "is missing or empty"
            self._report(source.path, fault)
        offset = _find_next_record(source, 0)
        skipped_records = offset > len(log.header(self.settings, source.salt))
        if skipped_records or source.size < self._durable_sizes[source]:
            self.unreadable_logs.append(source)
        return offset


def _has_description(data: Array, path: str, expected: Description) -> bool:
    try:
        return run.read_description(data, path) == expected
    except CorruptionError:
        return False


def _find_next_record(source: Log, start: int) -> int:
    """Return the offset of the first readable record from `start` on, or else the log's size.

    A record's checksum is seeded with its offset, so the values of a series cannot pass for one.
    """
    data = source.data
    for base in range(start, len(data), _SEARCH_STEP_BYTES):
        # The chunks overlap, so that a magic number on the boundary is found.
        chunk = data[base : base + _SEARCH_STEP_BYTES + len(RECORD_MAGIC) - 1].tobytes()
        at = chunk.find(RECORD_MAGIC)
        while at >= 0:
            if record.decode(data, base + at, source.salt):
                return base + at
            at = chunk.find(RECORD_MAGIC, at + 1)
    return len(data)
