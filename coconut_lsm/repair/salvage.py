"""Reading what is left of a damaged index, without changing it."""

import contextlib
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
from ..storage.run import Run
from ..storage.settings import Settings


@dataclass(eq=False)
class SalvagedRun:
    """A run as the manifest names it. `run` is None if its file cannot be used at all."""

    entry: RunEntry
    run: Run | None
    logs: list[Log]
    bad_pages: Array


class DamagedIndex:
    """`problems` says, a line each, what was found wrong."""

    def __init__(self, folder: Folder, threads: int) -> None:
        self.folder = folder
        self.problems: list[str] = []
        self._durable: dict[Log, int] = {}
        self.unreadable: list[Log] = []  # logs with a stretch whose writes are unknown
        try:
            if not folder.holds_index():
                raise InputError(f"there is no index at {folder.path}. Check the path.")
            self.manifest, self.has_manifest = manifest.read(folder), True
        except CorruptionError:
            self.manifest, self.has_manifest = self._without_manifest(), False
        self.settings = self.manifest.settings
        self.summarizer = self.settings.summarizer(threads)
        self.runs = [self._run(entry) for entry in self.manifest.runs]
        self.newest = [self._log(entry) for entry in self.manifest.logs]

    def _note(self, path: str, what: str) -> None:
        self.problems.append(f"{os.path.basename(path)} {what}")

    def _mapped(self, name: str) -> Array:
        path = self.folder.file(name)
        try:
            return files.system.map(path, files.system.size(path))
        except FileNotFoundError:
            return np.empty(0, np.uint8)

    def _without_manifest(self) -> Manifest:
        """What a manifest would say, from the files' own headers."""
        self._note(MANIFEST, "is missing or damaged, so the files were read without it")
        runs, logs, settings = [], [], None
        for name in self.folder.numbered():
            data = self._mapped(name)
            try:
                if name.endswith(".log"):
                    header = framing.unframe(data, log.HEADER_AT, name)[0]
                    logs.append(LogEntry(name, 0, header["salt"], Contents()))
                    settings = header["settings"]
                elif name.endswith(".run"):
                    settings = (description := run.read_description(data, name)).settings
                    if settings["kind"] == "recordings":  # series come from the logs
                        runs.append(RunEntry(name, description, []))
            except CorruptionError:
                self._note(name, "cannot be read")
        if settings is None:
            raise CorruptionError(f"no file in {self.folder.path} can be read. Restore a backup.")
        return Manifest(Settings(**settings), runs, logs)

    def _log(self, entry: LogEntry, sealed: bool = False) -> Log:
        data = self._mapped(entry.name)
        found = Log(self.folder.file(entry.name), len(data), data, entry.salt, Contents())
        self._durable[found] = max(entry.size, found.marked())
        if sealed and len(data) >= entry.size and found.marked() != entry.size:
            self._note(found.path, "has a damaged mark in its header")
        return found

    def _run(self, entry: RunEntry) -> SalvagedRun:
        data, description = self._mapped(entry.name), entry.description
        logs = [self._log(each, sealed=True) for each in entry.logs]
        path = self.folder.file(entry.name)
        pages = -(-description.body // PAGE)
        if len(data) < description.body + 8 * pages:
            self._note(path, "is missing or cut short")
            return SalvagedRun(entry, None, logs, np.arange(pages))
        found = Run.over(data, path, description, logs, self.summarizer)
        if len(bad := found.bad_pages(0, pages)):
            self._note(path, f"has {len(bad):,} damaged pages, of {pages:,}")
        else:
            with contextlib.suppress(CorruptionError):
                if run.read_description(data, path) == description:
                    return SalvagedRun(entry, found, logs, bad)
            self._note(path, "has a damaged description; the manifest's copy was used")
        return SalvagedRun(entry, found, logs, bad)

    def records(self, source: Log) -> Iterator[tuple[Record, Array]]:
        """Every readable record, and which of its rows are intact. A torn tail is dropped."""
        data, durable = source.data, self._durable[source]
        try:
            offset = source.first_record()
        except CorruptionError:
            self._note(source.path, "has a damaged header" if len(data) else "is missing or empty")
            offset = self._next_record(source, 0)
            if offset > len(log.header(self.settings, source.salt)) or len(data) < durable:
                self.unreadable.append(source)
        while offset < len(data):
            if (found := record.decode(data, offset, source.salt)) is None:
                if offset >= durable:
                    return
                start, offset = offset, self._next_record(source, offset + 1)
                self._note(source.path, f"cannot be read from byte {start:,} to {offset:,}")
                self.unreadable.append(source)
                continue
            intact = log.intact_rows(found, self.summarizer)
            if not intact.all():
                if offset >= durable:
                    return
                self._note(source.path, f"has damaged values in the record at byte {offset:,}")
            offset = found.values_at + found.values.nbytes
            yield found, intact
        if 0 < len(data) < durable:
            self._note(source.path, f"is cut short, to {len(data):,} bytes of {durable:,}")
            self.unreadable.append(source)

    def _next_record(self, source: Log, start: int) -> int:
        """A record's checksum is seeded with its place, so no series can pass for one."""
        data, step = source.data, 1 << 20
        for base in range(start, len(data), step):
            piece, at = data[base : base + step + len(RECORD_MAGIC) - 1].tobytes(), -1
            while (at := piece.find(RECORD_MAGIC, at + 1)) >= 0:
                if record.decode(data, base + at, source.salt):
                    return base + at
        return len(data)
