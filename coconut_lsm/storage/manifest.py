"""The manifest, which is the one file that says which other files make up the index.

It is never modified, and only ever replaced by an atomic rename. The fields of the dataclasses
here are the keys of its JSON, so they cannot be renamed.
"""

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
_HEAD_BYTES = framing.STAMP_BYTES + 16  # The stamp, and the size and checksum of the JSON.
_T = TypeVar("_T")


@dataclass(frozen=True)
class RunEntry:
    """What the manifest stores of a `LiveRun`."""

    name: str
    description: Description
    logs: list[LogEntry]
    dead: str = ""  # One bit per row, compressed with zlib and encoded as base64.
    dead_rows: int = 0
    level: int = 0
    kept_strips: list[list[int]] | None = None

    @classmethod
    def of(cls, live: LiveRun) -> "RunEntry":
        run = live.run
        dead = b"" if live.dead is None else zlib.compress(live.dead.data, 1)
        return cls(
            name=os.path.basename(run.path),
            description=replace(run.description, recordings=[], names=[]),
            logs=[log.entry() for log in run.logs],
            dead=base64.b64encode(dead).decode(),
            dead_rows=live.dead_rows,
            level=live.level,
            kept_strips=None if live.kept_extents is None else live.kept_extents.tolist(),
        )

    def open(self, folder: Folder, summarizer: Summarizer, first: Sequence[Store] = ()) -> Run:
        """Open the run and its logs. The stores in `first` are numbered before the logs."""
        stores = [*first, *(Log.open(folder, log) for log in self.logs)]
        return Run.open(folder.file(self.name), self.description, stores, summarizer)

    def with_dead(self, run: Run) -> LiveRun:
        """Return the opened run together with the deletions and the level of this entry."""
        compressed = base64.b64decode(self.dead)
        dead = np.frombuffer(zlib.decompress(compressed), np.uint8) if compressed else None
        extents = None
        if self.kept_strips is not None:
            extents = np.array(self.kept_strips, np.int64).reshape(-1, 3)
        return LiveRun(run, dead, self.dead_rows, self.level, extents)


@dataclass(frozen=True)
class CatalogEntry:
    """What the manifest stores of the catalog."""

    next_id: int = 0  # In an index of recordings, this is the next recording's number.
    next_sequence: int = 0
    clock: int = 0  # A value of TimeKind. The field has the name of its key on disk.
    recordings: Sequence[Sequence[Any]] = ()  # Each has a number, then a Recording's fields.
    identity: str = ""  # Random text that tells this index from another one at the same path.
    epochs: Sequence[Sequence[Any]] = ()  # One per recent writer. See lsm/history.py.


@dataclass(frozen=True)
class Manifest:
    settings: Settings
    runs: Sequence[RunEntry] = ()  # The oldest is first.
    logs: Sequence[LogEntry] = ()  # The logs whose rows are not yet in a run.
    catalog: CatalogEntry = field(default_factory=CatalogEntry)
    source: dict[str, Any] | None = None  # The raw file that a plain tree points into.
    next_file: int = 0
    # The first bytes of the file, which include the checksum of the rest. This is not a key.
    head: bytes = field(default=b"", compare=False)


def _from_json(content: dict[str, Any]) -> Manifest:
    def logs(owner: dict[str, Any]) -> list[LogEntry]:
        entries = owner["logs"]
        return [LogEntry(**log | {"contents": Contents(**log["contents"])}) for log in entries]

    runs = [
        RunEntry(**run | {"description": Description(**run["description"]), "logs": logs(run)})
        for run in content["runs"]
    ]
    return Manifest(
        settings=Settings(**content["settings"]),
        runs=runs,
        logs=logs(content),
        catalog=CatalogEntry(**content["catalog"]),
        source=content.get("source"),
        next_file=content["next_file"],
    )


def commit(folder: Folder, manifest: Manifest) -> None:
    """Replace the manifest. The files that it names must have been synced."""
    content = vars(manifest) | {"next_file": folder.new_number()}
    del content["head"]
    write_file(folder.file(NEXT_MANIFEST), [framing.stamp(MAGIC) + framing.frame(content)])
    folder.sync()  # The manifest must never name a file that a crash can lose.
    files.system.rename(folder.file(NEXT_MANIFEST), folder.file(MANIFEST))
    folder.sync()


def read(folder: Folder, known: Manifest | None = None) -> Manifest:
    """Read the manifest. If the file has not changed since `known` was read, return `known`."""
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
    return replace(_from_json(migration.upgraded(content, version)), head=data[:_HEAD_BYTES])


def stored_settings(folder: Folder) -> Settings:
    if not folder.holds_index():
        raise InputError(f"there is no index at {folder.path}. Check the path.")
    return read(folder).settings


def consistently(
    folder: Folder, use: Callable[[Manifest], _T], known: Manifest | None = None
) -> _T:
    """Return `use(manifest)`, for a function that opens the files that the manifest names.

    A writer may replace the manifest and remove a file meanwhile, which looks like damage. The call
    is therefore repeated for as long as it fails and the manifest has changed.
    """
    manifest = read(folder, known)
    while True:
        try:
            return use(manifest)
        except CorruptionError:
            latest = read(folder)
            if latest == manifest:
                raise
            manifest = latest


def paths(runs: Sequence[LiveRun]) -> list[str]:
    """Return the paths of the files in the folder that these runs need."""
    logs = [log.path for live in runs for log in live.run.logs]
    return [live.run.path for live in runs if live.run.path] + logs
