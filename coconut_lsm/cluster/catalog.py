"""A sharded index's folder, and its SHARDS file. Only workers touch them."""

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

NAME, NEXT_NAME, STAGING = "SHARDS", "SHARDS.next", "staging"
_MAGIC = b"COCONUTS"
_LOCK_SECONDS = 10


class Superseded(LockedError):
    """The handle is no longer the owner, so waiting will not help."""


@dataclass(frozen=True)
class Catalog:
    """`owner` changes at each opening and closing, which shuts out the tasks of earlier handles.

    It is empty until every shard has been created.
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
    folder = Folder(path)
    if NAME not in (names := folder.names()):
        if os.path.basename(shard_path(path, 0)) in names:
            read(path)  # raises, unless it was created just now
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


def confirm_owner(path: str, *owners: str) -> None:
    if read(path).owner not in owners:
        raise Superseded(f"{path} has been closed, or opened by another handle. Open it again.")


def hand_over(path: str, old: str, new: str) -> None:
    """Change the owner, and clear away the loads that the old one left unfinished."""
    folder = Folder(path)
    with _locked(folder):
        confirm_owner(path, old, new)
        if (stored := read(path)).owner == old:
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
    """The lock is held only for one small write, so it is worth waiting for."""
    deadline = time.monotonic() + _LOCK_SECONDS
    while True:
        try:
            folder.lock()
            break
        except LockedError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.01)
    try:
        yield
    finally:
        folder.unlock()
