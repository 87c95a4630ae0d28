"""The client's side of a write. It checks and numbers everything before any shard is changed."""

import contextlib
import dataclasses
import functools
import itertools
import os
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from .. import inputs
from ..columns import texts_in
from ..errors import CoconutError, InputError
from ..internal import Rows
from ..kernels.layout import Array
from . import catalog, dispatch, routing
from .lease import Lease
from .routing import Counters, by_shard
from .shard import Shard
from .staging import Stage

MESSAGE_BYTES = 8 << 20  # One task carries at most this many bytes of rows. Dask warns from 10 MB.
_ROW_OVERHEAD_BYTES = 32  # This allows for a row's id, time and sequence number.
_BATCHES_IN_FLIGHT = 8


@dataclasses.dataclass
class Staged:
    """A load whose rows have all been written to its stage."""

    after: Counters  # The index's counters once the load is complete.
    # For each batch, identified by its first row, the shards that have some of its rows.
    shards: dict[int, list[int]] = dataclasses.field(default_factory=dict)
    has_ids: bool = False  # Whether the user gave ids, which may then repeat.


def add(lease: Lease, rows: Rows) -> Array:
    """Store a batch, and return its ids. A batch that is too large for one task is staged."""
    before = lease.counters
    count = len(rows.values)
    if count > _rows_per_message(rows):
        load(lease, functools.partial(stage_batches, [rows]))
        return before.next_id + np.arange(count) if rows.ids is None else rows.ids
    if not count:
        return np.empty(0, np.int64)
    rows.values = inputs.stored(rows.values)
    lease.empty_view.summarizer.validate_and_checksum(rows.values)
    # The numbers are used up even if the call fails, because some shard may have stored its rows.
    lease.counters = before.after(count, rows.ids, rows.time_kind)
    rows = routing.numbered(rows, before, time.time_ns())
    per_shard = routing.split(rows, lease.shards)
    lease.on_shards({n: functools.partial(Shard.add, rows=own) for n, own in per_shard})
    return np.asarray(rows.ids)


def delete(lease: Lease, ids: Array) -> int:
    """Delete series, and return how many there were.

    They are counted in a separate round, because a delete that Dask runs twice would count none.
    """
    ids = np.unique(ids)
    ids_of = {n: ids[places] for n, places in by_shard(ids, lease.shards).items()}
    counts = lease.on_shards({n: functools.partial(Shard.count, ids=ids_of[n]) for n in ids_of})
    job = functools.partial(Shard.delete, sequence=_take_sequence(lease))
    lease.on_shards({n: functools.partial(job, ids=ids_of[n]) for n in ids_of if counts[n]})
    return sum(counts.values())


def expire(lease: Lease, before: Any) -> int:
    """Delete the series before a time. As in `delete`, they are counted in a separate round."""
    moment = lease.parse_time_bound(before, "before")
    sequence = _take_sequence(lease)
    counts = lease.on_all(functools.partial(Shard.count_expired, before=moment, sequence=sequence))
    job = functools.partial(Shard.expire, before=moment, sequence=sequence)
    lease.on_shards({n: job for n, count in enumerate(counts) if count})
    return sum(counts)


def _take_sequence(lease: Lease) -> int:
    sequence = lease.counters.next_sequence
    lease.counters = dataclasses.replace(lease.counters, next_sequence=sequence + 1)
    return sequence


def load(lease: Lease, stage_rows: Callable[[Lease, Stage], Staged]) -> int:
    """Stage all the rows, and only then load them into the shards. Return how many there were."""
    first = lease.counters.next_sequence
    folder = os.path.join(lease.path, catalog.STAGING, uuid.uuid4().hex)
    stage = Stage(folder, lease.settings, lease.shards, first)
    lease.on_any_worker(stage.make)
    try:
        staged = stage_rows(lease, stage)
        batches: dict[int, list[int]] = {}
        for batch, shards in sorted(staged.shards.items()):
            for shard in shards:
                batches.setdefault(shard, []).append(batch)
        if staged.has_ids:
            _require_distinct_ids(lease, stage, batches)
        lease.counters = staged.after
        lease.on_shards({n: functools.partial(stage.load, n, batches[n]) for n in batches})
    finally:
        with contextlib.suppress(CoconutError):  # The next opening or closing also removes it.
            lease.on_any_worker(stage.remove)
    return staged.after.next_sequence - first


def _require_distinct_ids(lease: Lease, stage: Stage, batches: dict[int, list[int]]) -> None:
    """Raise InputError for the first repeated id. `batches` lists the batches of each shard."""
    checks = {n: functools.partial(stage.first_repeat, n, batches[n]) for n in batches}
    repeats = [found for found in lease.dispatcher.anywhere(checks).values() if found]
    if repeats:
        row, id_ = min(repeats)
        raise inputs.repeated_id(id_, row)


def stage_batches(batches: Iterable[Rows], lease: Lease, stage: Stage) -> Staged:
    """Stage rows that are on the client, by sending them to workers a few tasks at a time."""
    staged = Staged(lease.counters)

    def jobs() -> Iterator[tuple[int, Callable[[], list[int]]]]:
        for rows in batches:
            staged.has_ids |= rows.ids is not None
            step = _rows_per_message(rows)
            for start in range(0, len(rows.values), step):
                part = rows.part(start, start + step)
                part.values = np.array(part.values)  # The source may reuse its array.
                before = staged.after
                staged.after = before.after(len(part.values), part.ids, part.time_kind)
                row = before.next_sequence - stage.first_sequence
                yield row, functools.partial(stage.put, part, before, time.time_ns())

    waiting = jobs()
    while group := list(itertools.islice(waiting, _BATCHES_IN_FLIGHT)):
        done = lease.dispatcher.anywhere({turn: job for turn, (_, job) in enumerate(group)})
        staged.shards |= {row: done[turn] for turn, (row, _) in enumerate(group)}
    return staged


def stage_dask_array(array: Any, lease: Lease, stage: Stage) -> Staged:
    """Stage each chunk on the worker that computes it. Dask reruns those of a dead worker."""
    from dask.delayed import delayed

    if np.isnan(array.shape).any():
        array = _with_chunk_sizes(array, lease.dispatcher)
    stand_in = np.broadcast_to(0.0, array.shape)  # Its shape can be checked with no computing.
    _, is_one_series = inputs.rows(stand_in, lease.settings.shape, "the Dask array")
    if is_one_series:
        array = array[None]
    array = array.rechunk(dict.fromkeys(range(1, array.ndim), -1))
    staged = Staged(lease.counters)
    tasks = {}
    for chunk, count in zip(array.to_delayed().ravel(), array.chunks[0], strict=True):
        if count:
            before = staged.after
            staged.after = before.after(int(count))
            put = functools.partial(_stage_chunk, stage, before, time.time_ns(), count)
            tasks[before.next_sequence - stage.first_sequence] = delayed(put, pure=False)(chunk)
    results = lease.dispatcher.compute(list(tasks.values()))
    for row, result in zip(tasks, results, strict=True):
        if isinstance(result, Exception):
            raise result
        staged.shards[row] = result
    return staged


def _with_chunk_sizes(array: Any, dispatcher: dispatch.Dispatcher) -> Any:
    """Do the work of Dask's `compute_chunk_sizes`, which would wait for ever on a frozen worker."""
    from dask.delayed import delayed

    blocks = array.to_delayed()
    shapes = dispatcher.compute([delayed(np.shape)(block) for block in blocks.ravel()])
    sizes = np.reshape(shapes, (*blocks.shape, array.ndim))
    # The chunk sizes along an axis are read from the blocks that are first on every other axis.
    chunks = tuple(
        tuple(np.moveaxis(sizes[..., axis], axis, 0).reshape(count, -1)[:, 0].tolist())
        for axis, count in enumerate(blocks.shape)
    )
    return array.map_blocks(np.asanyarray, chunks=chunks, dtype=array.dtype)


def _stage_chunk(stage: Stage, before: Counters, now: int, count: int, chunk: Any) -> Any:
    def put() -> list[int]:
        rows = Rows.checked(stage.settings.shape, chunk, {})
        if len(rows.values) != count:
            raise InputError(
                f"a chunk of the Dask array has {len(rows.values):,} rows, where its `chunks` "
                f"say {count:,}. Correct them with compute_chunk_sizes()."
            )
        return stage.put(rows, before, now)

    return dispatch.outcome(stage.path, put)


def _rows_per_message(rows: Rows) -> int:
    row_bytes = rows.values[:1].nbytes + _ROW_OVERHEAD_BYTES
    for texts in texts_in(rows.columns).values():
        row_bytes += max(map(len, filter(None, texts)), default=0)
    return max(1, MESSAGE_BYTES // row_bytes)
