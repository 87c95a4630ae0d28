"""The folder of a sharded index, and its file SHARDS. This code runs only on workers."""

import contextlib
import dataclasses
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..errors import InputError, LockedError
from ..internal import LOCK, Folder, Settings, files, framing, write_file

NAME = "SHARDS"
NEXT_NAME = "SHARDS.next"
STAGING = "staging"
_MAGIC = b"COCONUTS"
_LOCK_TIMEOUT_SECONDS = 10
_LOCK_RETRY_SECONDS = 0.01


class Superseded(LockedError):
    """The handle no longer owns the index. Unlike with a busy lock, waiting will not help."""


@dataclass(frozen=True)
class Catalog:
    """The content of SHARDS.

    `owner` is a token that changes whenever the index is opened or closed, which shuts out the late
    tasks of earlier handles. It is empty until every shard has been created.
    """

    settings: Settings
    shards: int
    owner: str = ""


def shard_path(path: str, number: int) -> str:
    return os.path.join(path, f"shard-{number:04d}")


def read(path: str) -> Catalog:
    name = os.path.join(path, NAME)
    try:
        data = files.system.read(name)
    except FileNotFoundError:
        raise framing.damaged(name, "is missing") from None
    framing.check_stamp(data, _MAGIC, name)
    content = framing.unframe(data, framing.STAMP_BYTES, name)[0]
    return Catalog(Settings(**content["settings"]), content["shards"], content["owner"])


def read_or_create(path: str, asked: dict[str, Any], shards: int | None, workers: int) -> Catalog:
    """Read the catalog, creating it if there is none, and check it against what was asked for."""
    folder = Folder(path)
    names = folder.names()
    if NAME not in names:
        if os.path.basename(shard_path(path, 0)) in names:
            read(path)  # This reports the missing file, unless another handle has just created it.
        elif others := sorted(set(names) - {LOCK, NEXT_NAME, "lost+found"}):
            raise InputError(
                f"{path} is not a sharded index: it holds other files, such as {others[0]!r}. "
                "Choose a new or empty folder."
            )
        elif "length" not in asked:
            raise InputError(
                f"there is no sharded index at {path}. Check the path, and that the workers "
                "share it; to create one, give `length`."
            )
        folder.make()
        with _locked(folder):
            if NAME not in folder.names():
                write(folder, Catalog(Settings("series", **asked), shards or workers))
    stored = read(path)
    stored.settings.confirm(path, "series", asked)
    if shards not in (None, stored.shards):
        raise InputError(
            f"{path} was created with shards={stored.shards}, not {shards}. Leave shards out: "
            "any number of workers can serve them."
        )
    return stored


def require_owner(path: str, *owners: str) -> None:
    """Raise unless one of `owners` owns the index."""
    if read(path).owner not in owners:
        raise Superseded(f"{path} has been closed, or opened by another handle. Open it again.")


def hand_over(path: str, old: str, new: str) -> None:
    """Change the owner, and remove the old owner's unfinished loads. It is safe to repeat."""
    folder = Folder(path)
    with _locked(folder):
        require_owner(path, old, new)
        stored = read(path)
        if stored.owner == old:
            shutil.rmtree(folder.file(STAGING), ignore_errors=True)
            write(folder, dataclasses.replace(stored, owner=new))


def new_owner() -> str:
    return f"coconut-handle-{uuid.uuid4().hex}"


def write(folder: Folder, catalog: Catalog) -> None:
    content = framing.frame(dataclasses.asdict(catalog))
    write_file(folder.file(NEXT_NAME), [framing.stamp(_MAGIC), content])
    files.system.rename(folder.file(NEXT_NAME), folder.file(NAME))
    folder.sync()


@contextlib.contextmanager
def _locked(folder: Folder) -> Iterator[None]:
    """Hold the folder's lock. Others hold it only for one small write, so this waits for it."""
    deadline = time.monotonic() + _LOCK_TIMEOUT_SECONDS
    while True:
        try:
            folder.lock()
            break
        except LockedError:
            if time.monotonic() > deadline:
                raise
            time.sleep(_LOCK_RETRY_SECONDS)
    try:
        yield
    finally:
        folder.unlock()
