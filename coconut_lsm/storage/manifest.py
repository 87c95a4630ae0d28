"""The manifest: the one file that says which others make up the index. It is replaced whole."""

import base64
import os
import zlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..errors import CorruptionError, InputError
from ..summary._summarizer import Summarizer
from . import files, framing
from .folder import MANIFEST, NEXT_MANIFEST, Folder, write_file
from .log import Log, Store
from .run import LiveRun, Run
from .settings import Settings

MAGIC = b"COCONUTM"
Manifest = dict[str, Any]
_T = TypeVar("_T")


def commit(folder: Folder, settings: Settings, runs: Sequence[LiveRun], **rest: Any) -> None:
    """Replace the manifest. The files that it names must have been synced."""
    content = {
        "settings": settings.as_dict(),
        "next_file": folder.new_number(),
        "runs": [_entry(run) for run in runs],
        **rest,
    }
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
    framing.check_stamp(data, MAGIC, path)
    content, end = framing.unframe(data, framing.STAMP_BYTES, path)
    if end != len(data):
        raise framing.damaged(path, "has bytes past its end")
    return dict(content)


def stored_settings(folder: Folder) -> Settings:
    if not folder.holds_index():
        raise InputError(f"there is no index at {folder.path}. Check the path.")
    return Settings(**read(folder)["settings"])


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


def _entry(live: LiveRun) -> dict[str, Any]:
    dead = b"" if live.dead is None else zlib.compress(live.dead.data, 1)
    return {
        "name": os.path.basename(live.run.path),
        "description": live.run.description,
        "logs": [log.entry() for log in live.run.logs],
        "dead": base64.b64encode(dead).decode(),
        "dead_rows": live.dead_rows,
    }


def open_run(
    folder: Folder, entry: dict[str, Any], summarizer: Summarizer, first: Sequence[Store] = ()
) -> Run:
    """`first` are stores that come before the run's logs."""
    stores = [*first, *(Log.open(folder, log) for log in entry["logs"])]
    return Run.open(folder.file(entry["name"]), entry["description"], stores, summarizer)


def open_logs(folder: Folder, content: Manifest) -> list[Log]:
    """The logs whose rows are in no run yet."""
    return [Log.open(folder, entry) for entry in content["logs"]]


def with_dead(run: Run, entry: dict[str, Any]) -> LiveRun:
    if not entry["dead"]:
        return LiveRun(run)
    dead = np.frombuffer(zlib.decompress(base64.b64decode(entry["dead"])), np.uint8)
    return LiveRun(run, dead, entry["dead_rows"])


def paths(runs: Sequence[LiveRun]) -> list[str]:
    """The files in the folder that these runs need."""
    logs = [log.path for live in runs for log in live.run.logs]
    return [live.run.path for live in runs if live.run.path] + logs
