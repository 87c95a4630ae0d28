"""`ShardedIndex`, the public handle of an index on a Dask cluster."""

from __future__ import annotations

import contextlib
import functools
import os
import threading
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import Hits, inputs
from ..errors import InputError
from ..internal import Progress, Rows, SearchOptions, settings, sources
from . import backup, catalog, searching, writing
from .dispatch import Dispatcher
from .lease import Lease
from .routing import by_shard
from .searching import ShardedSearch
from .shard import Shard

MAX_SHARDS = 4096


class ShardedIndex:
    """An index that is divided into shards by a hash of the id. It answers as one `Index` would.

    Each method has the same arguments, results and errors as the `Index` method of the same name.
    Threads may share one handle. A batch is atomic within each shard, but not across shards. The
    options that are not listed here are those of `coconut_lsm.open`.

    Args:
        client: a `dask.distributed.Client`.
        path: a folder that all its workers share. It is created if `length` is given.
        shards: the number of shards, from 1 to 4,096. It is fixed at creation, and the default is
            one per worker.
        memory: the memory per shard. By default, a worker's shards share a quarter of its memory
            limit, up to 1 GB each.
        threads: the threads per shard. By default, a worker's shards share its threads.

    Raises:
        InputError: there is no index and no `length`, or an option is invalid or differs from the
            stored one.
        LockedError: another handle has the index open.
        CoconutError: the scheduler or a worker lacks this package. Any call also raises this if
            the cluster makes no progress for 60 seconds. The message gives the cause.

    Example:
        >>> from dask.distributed import Client
        >>> from coconut_lsm.cluster import ShardedIndex
        >>> client = Client(n_workers=2)
        >>> with ShardedIndex(client, "demo.shards", length=4) as index:
        ...     ids = index.add([[1, 2, 3, 4], [4, 3, 2, 1]])
        ...     index.search([8, 6, 4, 2]).ids.tolist()
        [1]
    """

    def __init__(
        self,
        client: Any,
        path: str | os.PathLike[str],
        length: int | None = None,
        shards: int | None = None,
        *,
        channels: int | None = None,
        normalize: bool | None = None,
        layout: str | None = None,
        summary: str | None = None,
        segments: int | None = None,
        leaf_size: int | None = None,
        memory: int | str | None = None,
        threads: int | None = None,
        sync: bool = True,
    ) -> None:
        asked = settings.checked(
            length=length,
            channels=channels,
            normalize=normalize,
            layout=layout,
            summary=summary,
            segments=segments,
            leaf_size=leaf_size,
        )
        count = None if shards is None else inputs.whole("shards", shards, 1, MAX_SHARDS)
        options: dict[str, Any] = {"sync": inputs.flag("sync", sync)}
        if memory is not None:
            options["memory"] = f"{inputs.memory_bytes(memory)}B"
        if threads is not None:
            options["threads"] = inputs.thread_count(threads)
        self._opened = Lease(Dispatcher(client, inputs.path(path)), asked, count, options)
        self._write_lock = threading.RLock()
        self._writing = False

    @contextlib.contextmanager
    def _exclusive_write(self) -> Iterator[None]:
        """Wait for other threads' writes, and refuse a nested one. Shards need writes in order."""
        with self._write_lock:
            if self._writing:
                raise InputError(
                    f"this thread is in the middle of a write to {self._opened.path}, so a load's "
                    "source or a signal handler cannot write to it or close it."
                )
            try:
                self._writing = True
                yield
            finally:
                self._writing = False

    @property
    def _lease(self) -> Lease:
        self._opened.require_open()
        return self._opened

    @property
    def length(self) -> int:
        """The number of points in a series."""
        return self._lease.settings.length

    @property
    def settings(self) -> Mapping[str, Any]:
        """The options that were stored at creation, as in `Index.settings`."""
        return self._lease.settings.options()

    def add(
        self,
        series: ArrayLike,
        ids: ArrayLike | Iterable[int] | None = None,
        *,
        times: Any = None,
        labels: str | Iterable[str | None] | None = None,
    ) -> NDArray[np.int64]:
        """Store series and return their ids, as `Index.add` does. Bad input changes no shard."""
        given = {"ids": ids, "times": times, "labels": labels}
        rows = Rows.checked(self._lease.settings.shape, series, given)
        with self._exclusive_write():
            return writing.add(self._lease, rows)

    def load(self, source: Any, *, progress: Progress | None = None, **read_options: Any) -> int:
        """Bulk-load a source, as `Index.load` does. The source may also be a Dask array.

        The rows of a Dask array never pass through the client. `progress` is not called for them,
        because Dask's dashboard shows the tasks.
        """
        batches = sources.batches(source, self._lease.settings.shape, progress, read_options)
        if _is_dask_array(source):
            stage_rows = functools.partial(writing.stage_dask_array, source)
        else:
            stage_rows = functools.partial(writing.stage_batches, batches)
        with self._exclusive_write():
            return writing.load(self._lease, stage_rows)

    def delete(self, ids: ArrayLike | Iterable[int]) -> int:
        """Delete series by id, and return how many were deleted. Unknown ids are ignored."""
        checked = inputs.integers(ids, "ids")
        with self._exclusive_write():
            return writing.delete(self._lease, checked)

    def expire(self, before: Any) -> int:
        """Delete the series with a time before `before`, and count them, as `Index.expire` does."""
        with self._exclusive_write():
            return writing.expire(self._lease, before)

    def ids(
        self,
        *,
        since: Any = None,
        until: Any = None,
        last: int | None = None,
        label: str | Iterable[str] | None = None,
    ) -> NDArray[np.int64]:
        """List the ids that pass every filter, in ascending order, as `Index.ids` does."""
        options = SearchOptions.checked(since=since, until=until, last=last, label=label)
        return searching.ids(self._lease, options)

    def get(self, ids: ArrayLike | Iterable[int]) -> NDArray[Any]:
        """Return series as they were given, as `Index.get` does. An unknown id raises KeyError."""
        lease = self._lease
        wanted = inputs.wanted_ids(ids, self.__len__)
        places = by_shard(wanted, lease.shards)
        jobs = {n: functools.partial(Shard.get, ids=wanted[at]) for n, at in places.items()}
        found = lease.on_shards(jobs)
        dtypes = {values.dtype for values in found.values()}
        dtype = np.result_type(*dtypes) if dtypes else np.dtype(np.float64)
        out = np.empty((len(wanted), *lease.settings.shape.array_shape), dtype)
        for shard, values in found.items():
            out[places[shard]] = values
        return out[0] if inputs.is_one_id(ids) else out

    def search(
        self,
        queries: ArrayLike,
        k: int = 1,
        *,
        since: Any = None,
        until: Any = None,
        last: int | None = None,
        among: Iterable[int] | None = None,
        label: str | Iterable[str] | None = None,
        dtw: float | None = None,
        leaves: int | None = None,
        skip_flat: bool = False,
        epsilon: float = 0,
    ) -> Hits:
        """Find the k nearest series, as `Index.search` does. `leaves` is per run of each shard."""
        options = SearchOptions.checked(
            k=k,
            since=since,
            until=until,
            last=last,
            among=among,
            label=label,
            dtw=dtw,
            leaves=leaves,
            skip_flat=skip_flat,
            epsilon=epsilon,
        )
        return ShardedSearch(self._lease, queries, options).nearest()

    def search_within(
        self,
        queries: ArrayLike,
        radius: float | None = None,
        *,
        limit: int | None = None,
        since: Any = None,
        until: Any = None,
        last: int | None = None,
        among: Iterable[int] | None = None,
        label: str | Iterable[str] | None = None,
        dtw: float | None = None,
        correlation: float | None = None,
        skip_flat: bool = False,
    ) -> Any:
        """Find the series within a radius of each query, as `Index.search_within` does."""
        options = SearchOptions.checked(
            radius=radius,
            limit=limit,
            since=since,
            until=until,
            last=last,
            among=among,
            label=label,
            dtw=dtw,
            correlation=correlation,
            skip_flat=skip_flat,
        )
        return ShardedSearch(self._lease, queries, options).within()

    def flush(self) -> None:
        """Call `Index.flush` on every shard."""
        self._lease.on_all(Shard.flush)

    def compact(self) -> None:
        """Call `Index.compact` on every shard."""
        self._lease.on_all(Shard.compact)

    def verify(self) -> None:
        """Call `Index.verify` on every shard, and check the file that lists the shards."""
        lease = self._lease
        lease.on_any_worker(catalog.require_owner, lease.path, lease.ticket.owner)
        lease.on_all(Shard.verify)

    def backup(self, path: str | os.PathLike[str]) -> None:
        """Copy the index to a folder that all workers share, as `Index.backup` does.

        The copy opens as a `ShardedIndex`. Writes wait for the backup, so that every shard is
        copied as of one moment. Searches can continue.
        """
        target = inputs.path(path)
        with self._exclusive_write():
            backup.backup(self._lease, target)

    def stats(self) -> dict[str, Any]:
        """Return the settings, some totals, and the statistics of each shard.

        The totals are `series`, `memtable_rows`, `run_bytes`, `log_bytes`, `disk_bytes` and
        `resident_bytes`. The key `shards` has a list with each shard's `worker` and its
        `Index.stats`.
        """
        lease = self._lease
        per_shard = lease.on_all(Shard.stats)
        homes = lease.dispatcher.homes
        summed = (
            "series",
            "memtable_rows",
            "run_bytes",
            "log_bytes",
            "disk_bytes",
            "resident_bytes",
        )
        return {
            **lease.settings.shown(),
            **{name: sum(stats[name] for stats in per_shard) for name in summed},
            "shards": [{"worker": homes[n], **stats} for n, stats in enumerate(per_shard)],
        }

    def close(self) -> None:
        """Close every shard and release its lock. The client stays open. It is safe to repeat."""
        with self._exclusive_write():
            self._opened.close()

    def __len__(self) -> int:
        return self._lease.count()

    def __contains__(self, id: object) -> bool:
        lease = self._lease
        try:
            ids = inputs.integers([id], "id")
        except InputError:
            return False
        jobs = dict.fromkeys(by_shard(ids, lease.shards), functools.partial(Shard.count, ids=ids))
        return any(lease.on_shards(jobs).values())

    def __enter__(self) -> ShardedIndex:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> Any:
        raise TypeError(
            "a ShardedIndex cannot be pickled or passed to a task. Call it from the client."
        )

    def __repr__(self) -> str:
        lease = self._opened
        shape = f"length {lease.settings.length}, {lease.shards} shards"
        return f"<ShardedIndex {lease.path!r}, {shape}>"


def _is_dask_array(source: Any) -> bool:
    """Recognise a Dask array by its attributes, without importing dask.array."""
    return all(hasattr(source, name) for name in ("dask", "to_delayed", "chunks"))
