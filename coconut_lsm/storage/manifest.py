"""The manifest: the one file that says which others make up the index. It is replaced whole."""

import base64
import os
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from ..errors import CorruptionError, InputError
from ..summary._summarizer import Summarizer
from . import files, framing, migration
from .folder import MANIFEST, NEXT_MANIFEST, Folder, write_file
from .log import Contents, Log, LogEntry, Store
from .run import Description, LiveRun, Run
from .settings import Settings

MAGIC = b"COCONUTM"
_HEAD_BYTES = framing.STAMP_BYTES + 16
_T = TypeVar("_T")


@dataclass(frozen=True)
class RunEntry:
    name: str
    description: Description
    logs: list[LogEntry]
    dead: str = ""  # a bit a row, through zlib and base64
    dead_rows: int = 0
    level: int = 0
    kept_strips: list[list[int]] | None = None

    @classmethod
    def of(cls, live: LiveRun) -> "RunEntry":
        run, dead = live.run, b"" if live.dead is None else zlib.compress(live.dead.data, 1)
        name, logs = os.path.basename(run.path), [log.entry() for log in run.logs]
        description = replace(run.description, recordings=[], names=[])
        kept = None if live.kept_strips is None else live.kept_strips.tolist()
        text = base64.b64encode(dead).decode()
        return cls(name, description, logs, text, live.dead_rows, live.level, kept)

    def open(self, folder: Folder, summarizer: Summarizer, first: Sequence[Store] = ()) -> Run:
        """`first` are stores that come before the run's logs."""
        stores = [*first, *(Log.open(folder, log) for log in self.logs)]
        return Run.open(folder.file(self.name), self.description, stores, summarizer)

    def with_dead(self, run: Run) -> LiveRun:
        packed, kept = base64.b64decode(self.dead), self.kept_strips
        dead = np.frombuffer(zlib.decompress(packed), np.uint8) if packed else None
        strips = None if kept is None else np.array(kept, np.int64).reshape(-1, 3)
        return LiveRun(run, dead, self.dead_rows, self.level, strips)


@dataclass(frozen=True)
class CatalogEntry:
    next_id: int = 0  # or the next recording's number
    next_sequence: int = 0
    clock: int = 0
    recordings: Sequence[Sequence[Any]] = ()  # the number of each, then the fields of its Recording
    identity: str = ""  # random; it tells this index from another at the same path
    epochs: Sequence[Sequence[Any]] = ()  # of the latest writers, as lsm/history.py describes


@dataclass(frozen=True)
class Manifest:
    settings: Settings
    runs: Sequence[RunEntry] = ()  # oldest first
    logs: Sequence[LogEntry] = ()  # whose rows are in no run yet
    catalog: CatalogEntry = field(default_factory=CatalogEntry)
    source: dict[str, Any] | None = None  # a plain tree's raw file
    next_file: int = 0
    head: bytes = field(default=b"", compare=False)  # of the file; it has the checksum of the rest


def _parsed(content: dict[str, Any]) -> Manifest:
    def logs(owner: dict[str, Any]) -> list[LogEntry]:
        entries = owner["logs"]
        return [LogEntry(**log | {"contents": Contents(**log["contents"])}) for log in entries]

    runs = [
        RunEntry(**run | {"description": Description(**run["description"]), "logs": logs(run)})
        for run in content["runs"]
    ]
    settings, catalog = Settings(**content["settings"]), CatalogEntry(**content["catalog"])
    source = content.get("source")
    return Manifest(settings, runs, logs(content), catalog, source, content["next_file"])


def commit(folder: Folder, manifest: Manifest) -> None:
    """Replace the manifest. The files that it names must have been synced."""
    content = vars(manifest) | {"next_file": folder.new_number()}
    del content["head"]
    write_file(folder.file(NEXT_MANIFEST), [framing.stamp(MAGIC) + framing.frame(content)])
    folder.sync()  # the manifest must never name a file that a crash can lose
    files.system.rename(folder.file(NEXT_MANIFEST), folder.file(MANIFEST))
    folder.sync()


def read(folder: Folder, known: Manifest | None = None) -> Manifest:
    """If the file is still the one that `known` was read from, that is returned at little cost."""
    path = folder.file(MANIFEST)
    try:
        if known and files.system.read(path, _HEAD_BYTES) == known.head:
            return known
        data = files.system.read(path)
    except FileNotFoundError:
        raise framing.damaged(path, "is missing") from None
    version = framing.check_stamp(data, MAGIC, path)
    content, end = framing.unframe(data, framing.STAMP_BYTES, path)
    if end != len(data):
        raise framing.damaged(path, "has bytes past its end")
    return replace(_parsed(migration.upgraded(content, version)), head=data[:_HEAD_BYTES])


def stored_settings(folder: Folder) -> Settings:
    if not folder.holds_index():
        raise InputError(f"there is no index at {folder.path}. Check the path.")
    return read(folder).settings


def consistently(
    folder: Folder, use: Callable[[Manifest], _T], known: Manifest | None = None
) -> _T:
    """Open what the manifest names, starting again if a writer removes a file meanwhile."""
    manifest = read(folder, known)
    while True:
        try:
            return use(manifest)
        except CorruptionError:
            tried, manifest = manifest, read(folder)
            if manifest == tried:
                raise


def paths(runs: Sequence[LiveRun]) -> list[str]:
    """The files in the folder that these runs need."""
    logs = [log.path for live in runs for log in live.run.logs]
    return [live.run.path for live in runs if live.run.path] + logs
