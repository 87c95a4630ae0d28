"""The shards that this worker process has open. They stay open between tasks."""

import contextlib
import os
import threading
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from .. import open as open_series
from ..errors import LockedError
from ..internal import Folder, framing
from . import catalog, progress, resources
from .shard import Shard

_open: dict[tuple[str, str, int], Shard] = {}  # The key is (handle, real path, shard number).
_changing = threading.Lock()  # This is held while shards are opened or closed.
# This holds one item while any shard is open on a worker with a memory limit, and otherwise none.
_droppers: list[resources.PageDropper] = []


@dataclass(frozen=True)
class Ticket:
    """What a task needs to find its shard, or to open it if its previous worker died."""

    path: str
    handle: str
    # The catalog must name this owner. It is the handle, or the previous owner while it is opening.
    owner: str
    options: dict[str, Any]  # The keywords for `coconut_lsm.open`.
    shards_per_worker: int


def call(ticket: Ticket, number: int, job: Callable[[Shard], Any]) -> Any:
    """Run a job with a shard, which is opened first if this worker does not have it open."""
    key = (ticket.handle, os.path.realpath(ticket.path), number)
    if (shard := _open.get(key)) is None:
        with _changing:
            if (shard := _open.get(key)) is None:
                shard = _open[key] = _open_shard(ticket, number)
    for dropper in _droppers[:]:
        dropper.wake()
    return job(shard)


def _open_shard(ticket: Ticket, number: int) -> Shard:
    path = catalog.shard_path(ticket.path, number)
    catalog.require_owner(ticket.path, ticket.owner)
    if ticket.owner and not Folder(path).holds_index():
        raise framing.damaged(path, "is missing")
    threads, limit = resources.worker_limits()
    options = resources.default_options(threads, limit, ticket.shards_per_worker) | ticket.options
    with contextlib.ExitStack() as undo:
        undo.callback(_stop_dropping_if_unused)
        if limit and not _droppers:  # Start now, because recovery maps logs too.
            _droppers.append(resources.PageDropper(limit, lambda: not progress.jobs.idle_seconds()))
        try:
            opened = undo.enter_context(open_series(path, **options))
        except LockedError:
            raise LockedError(
                f"{path} is open for writing elsewhere. Close that handle, or stop the worker "
                "that holds it."
            ) from None
        # Check again. No other handle can take over now that this one holds the shard's lock.
        catalog.require_owner(ticket.path, ticket.owner)
        undo.pop_all()
    return Shard(opened, _droppers[0] if _droppers else None)


def _stop_dropping_if_unused() -> None:
    if _droppers and not _open:
        _droppers.pop().stop()


def holders(path: str) -> set[str]:
    """Return the handles that have shards of an index open in this process."""
    real = os.path.realpath(path)
    return {handle for handle, folder, _ in list(_open) if folder == real}


def release(handles: Collection[str]) -> None:
    """Close all the shards of these handles, even if closing one of them fails."""
    with _changing, contextlib.ExitStack() as closing:
        closing.callback(_stop_dropping_if_unused)
        for key in [key for key in _open if key[0] in handles]:
            closing.enter_context(_open.pop(key).index)
