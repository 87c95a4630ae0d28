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
from .routing import Counters
from .shard import Shard

_T = TypeVar("_T")
_EVICTION_WAIT_SECONDS = 2.0  # The scheduler has this long to notice that a handle has gone.
_EVICTION_POLL_SECONDS = 0.05


class Lease:
    """The client's state for one open index. Making a lease opens or creates every shard.

    Attributes:
        counters: the next id and sequence number, and the kind of times, of the whole index.
        empty_view: a view with no rows, against which the client checks input.
        ticket: what each task carries to find its shard on a worker.
    """

    def __init__(
        self,
        dispatcher: Dispatcher,
        asked: dict[str, Any],
        shards: int | None,
        options: dict[str, Any],
    ) -> None:
        self.dispatcher = dispatcher
        self.path = dispatcher.path
        self.closed = False
        workers = len(dispatcher.workers())
        dispatcher.require_installed()
        stored: catalog.Catalog = self.on_any_worker(
            catalog.read_or_create, self.path, asked, shards, workers
        )
        self.settings = stored.settings
        self.shards = stored.shards
        self.empty_view = View(self.settings, self.settings.summarizer(1), [])
        self._evict_abandoned(stored.owner)

        handle = catalog.new_owner()
        # While this future exists, `Dispatcher.alive` tells other handles that this one is open.
        self._sign_of_life = dispatcher.client.submit(int, key=handle)
        open_options = dict(self.settings.options()) | options
        shards_per_worker = -(-self.shards // workers)
        self.ticket = Ticket(self.path, handle, stored.owner, open_options, shards_per_worker)
        try:
            self.counters = functools.reduce(Counters.joined, self.on_all(Shard.counters))
            self.on_any_worker(catalog.hand_over, self.path, stored.owner, handle)
        except BaseException:
            with contextlib.suppress(CoconutError):
                self._release()
            raise
        self.ticket = dataclasses.replace(self.ticket, owner=handle)

    def on_any_worker(self, job: Callable[..., _T], *arguments: Any) -> _T:
        """Run a job that needs no shard, such as one that uses the shared folder."""
        return self.dispatcher.anywhere({0: functools.partial(job, *arguments)})[0]

    def on_shards(self, jobs: Mapping[int, Callable[[Shard], _T]]) -> dict[int, _T]:
        self.require_open()
        return self.dispatcher.on_shards(self.ticket, jobs)

    def on_all(self, job: Callable[[Shard], _T]) -> list[_T]:
        """Run a job on every shard, and return the results in the order of the shards."""
        return list(self.on_shards(dict.fromkeys(range(self.shards), job)).values())

    def count(self) -> int:
        """Return the number of series in the index."""
        return sum(self.on_all(Shard.count))

    def parse_time_bound(self, value: Any, name: str) -> int:
        """Parse a time bound. The shards are asked whether they are empty only if that matters."""
        try:
            return timestamps.parse_bound(value, name, self.counters.time_kind, empty=False)
        except InputError:
            if self.counters.time_kind or self.count():
                raise
        return timestamps.parse_bound(value, name, self.counters.time_kind, empty=True)

    def require_open(self) -> None:
        if self.closed:
            raise InputError(f"{self.path} is closed. Open it again.")

    def close(self) -> None:
        was_closed = self.closed
        self.closed = True
        if was_closed or self.dispatcher.client.status != "running":
            return
        try:
            with contextlib.suppress(catalog.Superseded):
                self.on_any_worker(
                    catalog.hand_over, self.path, self.ticket.handle, catalog.new_owner()
                )
        finally:
            self._release()

    def _release(self) -> None:
        try:
            self.dispatcher.everywhere(functools.partial(open_shards.release, [self.ticket.handle]))
        finally:
            self._sign_of_life.release()

    def _evict_abandoned(self, owner: str) -> None:
        """Close the shards of handles whose clients have gone, or raise if a handle is still open.

        Workers outlive a client that crashed, and would otherwise hold its locks for ever.
        """
        dispatcher = self.dispatcher
        per_worker = dispatcher.everywhere(functools.partial(open_shards.holders, self.path))
        holders = set[str]().union(*per_worker)
        deadline = time.monotonic() + _EVICTION_WAIT_SECONDS
        while dispatcher.alive({owner, *holders}):
            if time.monotonic() > deadline:
                raise LockedError(f"{self.path} is open in another ShardedIndex. Close that one.")
            time.sleep(_EVICTION_POLL_SECONDS)
        if holders:
            dispatcher.everywhere(functools.partial(open_shards.release, holders))
