"""One handle's ownership of a sharded index, from opening to closing."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from .. import timestamps
from ..errors import CoconutError, InputError, LockedError
from ..internal import View
from . import catalog, open_shards
from .dispatch import Dispatcher
from .open_shards import Ticket
from .pieces import Counters
from .shard import Shard

_T = TypeVar("_T")
_FORGETTING = 2.0  # seconds that the scheduler is given to notice that a handle has gone


class Lease:
    def __init__(
        self,
        dispatcher: Dispatcher,
        asked: dict[str, Any],
        shards: int | None,
        options: dict[str, Any],
    ) -> None:
        self.dispatcher, self.path, self.closed = dispatcher, dispatcher.path, False
        workers, handle = len(dispatcher.workers()), catalog.new_owner()
        dispatcher.confirm_installed()
        stored: catalog.Catalog = self.once(
            catalog.read_or_create, self.path, asked, shards, workers
        )
        self.settings, self.shards = stored.settings, stored.shards
        self.empty = View(self.settings, self.settings.summarizer(1), [])  # checks input
        self._evict_abandoned(stored.owner)
        self._lease = dispatcher.client.submit(int, key=handle)
        creating = dict(self.settings.options())
        shards_a_worker = -(-self.shards // workers)
        self.ticket = Ticket(self.path, handle, stored.owner, creating | options, shards_a_worker)
        try:
            each = self.on_all(Shard.counters)
            self.counters = functools.reduce(Counters.joined, each)
            self.once(catalog.hand_over, self.path, stored.owner, handle)
        except BaseException:
            with contextlib.suppress(CoconutError):
                self._release()
            raise
        self.ticket = dataclasses.replace(self.ticket, owner=handle)

    def once(self, job: Callable[..., _T], *arguments: Any) -> _T:
        return self.dispatcher.anywhere({0: functools.partial(job, *arguments)})[0]

    def on_shards(self, jobs: Mapping[int, Callable[[Shard], _T]]) -> dict[int, _T]:
        self.confirm_open()
        return self.dispatcher.on_shards(self.ticket, jobs)

    def on_all(self, job: Callable[[Shard], _T]) -> list[_T]:
        return list(self.on_shards(dict.fromkeys(range(self.shards), job)).values())

    def count(self) -> int:
        return sum(self.on_all(Shard.count))

    def moment(self, value: Any, name: str) -> int:
        """Parse a time bound. The shards are asked whether they are empty only if that matters."""
        try:
            return timestamps.parse_bound(value, name, self.counters.clock, empty=False)
        except InputError:
            if self.counters.clock or self.count():
                raise
        return timestamps.parse_bound(value, name, self.counters.clock, empty=True)

    def confirm_open(self) -> None:
        if self.closed:
            raise InputError(f"{self.path} is closed. Open it again.")

    def close(self) -> None:
        was_closed, self.closed = self.closed, True
        if was_closed or self.dispatcher.client.status != "running":
            return
        try:
            with contextlib.suppress(catalog.Superseded):
                self.once(catalog.hand_over, self.path, self.ticket.handle, catalog.new_owner())
        finally:
            self._release()

    def _release(self) -> None:
        try:
            self.dispatcher.everywhere(functools.partial(open_shards.release, [self.ticket.handle]))
        finally:
            self._lease.release()

    def _evict_abandoned(self, owner: str) -> None:
        """Workers outlive a client that crashed, and would hold its locks for ever."""
        dispatcher = self.dispatcher
        holders = set().union(
            *dispatcher.everywhere(functools.partial(open_shards.holders, self.path))
        )
        deadline = time.monotonic() + _FORGETTING
        while dispatcher.alive({owner, *holders}):
            if time.monotonic() > deadline:
                raise LockedError(f"{self.path} is open in another ShardedIndex. Close that one.")
            time.sleep(0.05)
        if holders:
            dispatcher.everywhere(functools.partial(open_shards.release, holders))
