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
_T = TypeVar("_T")


@dataclass(frozen=True)
class RunEntry:
    name: str
    description: Description
    logs: list[LogEntry]
    dead: str = ""  # a bit a row, through zlib and base64
    dead_rows: int = 0
    level: int = 0

    @classmethod
    def of(cls, live: LiveRun) -> "RunEntry":
        run, dead = live.run, b"" if live.dead is None else zlib.compress(live.dead.data, 1)
        name, logs = os.path.basename(run.path), [log.entry() for log in run.logs]
        text = base64.b64encode(dead).decode()
        return cls(name, run.description, logs, text, live.dead_rows, live.level)

    def open(self, folder: Folder, summarizer: Summarizer, first: Sequence[Store] = ()) -> Run:
        """`first` are stores that come before the run's logs."""
        stores = [*first, *(Log.open(folder, log) for log in self.logs)]
        return Run.open(folder.file(self.name), self.description, stores, summarizer)

    def with_dead(self, run: Run) -> LiveRun:
        if not self.dead:
            return LiveRun(run, level=self.level)
        dead = np.frombuffer(zlib.decompress(base64.b64decode(self.dead)), np.uint8)
        return LiveRun(run, dead, self.dead_rows, self.level)


@dataclass(frozen=True)
class CatalogEntry:
    next_id: int = 0  # or the next recording's number
    next_sequence: int = 0
    clock: int = 0
    recordings: Sequence[Sequence[Any]] = ()  # number, name, samples and dtype
    identity: str = ""  # random; it tells this index from another at the same path


@dataclass(frozen=True)
class Manifest:
    settings: Settings
    runs: Sequence[RunEntry] = ()  # oldest first
    logs: Sequence[LogEntry] = ()  # whose rows are in no run yet
    catalog: CatalogEntry = field(default_factory=CatalogEntry)
    source: dict[str, Any] | None = None  # a plain tree's raw file
    next_file: int = 0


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
    content = replace(manifest, next_file=folder.new_number())
    write_file(folder.file(NEXT_MANIFEST), [framing.stamp(MAGIC) + framing.frame(content)])
    folder.sync()  # the manifest must never name a file that a crash can lose
    files.system.rename(folder.file(NEXT_MANIFEST), folder.file(MANIFEST))
    folder.sync()


def read(folder: Folder) -> Manifest:
    path = folder.file(MANIFEST)
    try:
        data = files.system.read(path)
    except FileNotFoundError:
        raise framing.damaged(path, "is missing") from None
    version = framing.check_stamp(data, MAGIC, path)
    content, end = framing.unframe(data, framing.STAMP_BYTES, path)
    if end != len(data):
        raise framing.damaged(path, "has bytes past its end")
    return _parsed(migration.upgraded(content, version))


def stored_settings(folder: Folder) -> Settings:
    if not folder.holds_index():
        raise InputError(f"there is no index at {folder.path}. Check the path.")
    return read(folder).settings


def consistently(folder: Folder, use: Callable[[Manifest], _T]) -> _T:
    """Open what the manifest names, starting again if a writer removes a file meanwhile."""
    manifest = read(folder)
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
