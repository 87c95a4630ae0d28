"""Writes, as the client makes them: check everything, number it, and only then tell the shards."""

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
from ..errors import CoconutError, InputError
from ..internal import Rows
from ..kernels.layout import Array
from . import catalog, dispatch
from .lease import Lease
from .routing import Counters, Piece, by_shard
from .shard import Shard
from .staging import Stage

MESSAGE_BYTES = 8 << 20  # of rows in one task; Dask warns from 10 MB
_BATCHES_IN_FLIGHT = 8


@dataclasses.dataclass
class Staged:
    """A load that is ready for the shards."""

    after: Counters
    shards: dict[int, list[int]] = dataclasses.field(default_factory=dict)  # by batch's first row
    has_ids: bool = False


def add(lease: Lease, rows: Rows) -> Array:
    before, count = lease.counters, len(rows.values)
    if count > _rows_a_message(rows):
        load(lease, functools.partial(stage_batches, [rows]))
        return before.next_id + np.arange(count) if rows.ids is None else rows.ids
    if not count:
        return np.empty(0, np.int64)
    rows.values = inputs.stored(rows.values)
    lease.empty_view.summarizer.checks(rows.values)
    # The numbers are spent even if the call fails, for some shard may have taken its piece.
    lease.counters = before.after(count, rows.ids, rows.clock)
    whole = Piece.numbered(rows, before, time.time_ns())
    pieces = whole.split(lease.shards)
    lease.on_shards({n: functools.partial(Shard.add, piece=piece) for n, piece in pieces})
    return whole.ids


def delete(lease: Lease, ids: Array) -> int:
    """Counts first: a delete that runs a second time would find nothing to count."""
    ids = np.unique(ids)
    each = {n: ids[places] for n, places in by_shard(ids, lease.shards).items()}
    counts = lease.on_shards({n: functools.partial(Shard.count, ids=each[n]) for n in each})
    job = functools.partial(Shard.delete, sequence=_spend_sequence(lease))
    lease.on_shards({n: functools.partial(job, ids=each[n]) for n in each if counts[n]})
    return sum(counts.values())


def expire(lease: Lease, before: Any) -> int:
    """Counts first, as `delete` does."""
    moment = lease.parse_time_bound(before, "before")
    sequence = _spend_sequence(lease)
    counts = lease.on_all(functools.partial(Shard.count_expired, before=moment, sequence=sequence))
    job = functools.partial(Shard.expire, before=moment, sequence=sequence)
    lease.on_shards({n: job for n, count in enumerate(counts) if count})
    return sum(counts)


def _spend_sequence(lease: Lease) -> int:
    sequence = lease.counters.next_sequence
    lease.counters = dataclasses.replace(lease.counters, next_sequence=sequence + 1)
    return sequence


def load(lease: Lease, fill: Callable[[Lease, Stage], Staged]) -> int:
    first = lease.counters.next_sequence
    folder = os.path.join(lease.path, catalog.STAGING, uuid.uuid4().hex)
    stage = Stage(folder, lease.settings, lease.shards, first)
    lease.on_any_worker(stage.make)
    try:
        staged = fill(lease, stage)
        batches: dict[int, list[int]] = {}
        for batch, shards in sorted(staged.shards.items()):
            for shard in shards:
                batches.setdefault(shard, []).append(batch)
        if staged.has_ids:
            checks = {n: functools.partial(stage.first_repeat, n, batches[n]) for n in batches}
            if repeats := [found for found in lease.dispatcher.anywhere(checks).values() if found]:
                row, id_ = min(repeats)
                raise inputs.repeated_id(id_, row)
        lease.counters = staged.after
        lease.on_shards({n: functools.partial(stage.load, n, batches[n]) for n in batches})
    finally:
        with contextlib.suppress(CoconutError):  # or else it goes at the next opening or closing
            lease.on_any_worker(stage.remove)
    return staged.after.next_sequence - first


def stage_batches(batches: Iterable[Rows], lease: Lease, stage: Stage) -> Staged:
    """Send rows that the client has, a few messages at a time."""
    staged = Staged(lease.counters)

    def jobs() -> Iterator[tuple[int, Callable[[], list[int]]]]:
        for rows in batches:
            staged.has_ids |= rows.ids is not None
            for start in range(0, len(rows.values), step := _rows_a_message(rows)):
                part, before = rows.part(start, start + step), staged.after
                part.values = np.array(part.values)  # an iterator may fill the same array again
                staged.after = before.after(len(part.values), part.ids, part.clock)
                row = before.next_sequence - stage.first_sequence
                yield row, functools.partial(stage.put, part, before, time.time_ns())

    waiting = jobs()
    while group := list(itertools.islice(waiting, _BATCHES_IN_FLIGHT)):
        done = lease.dispatcher.anywhere({turn: job for turn, (_, job) in enumerate(group)})
        staged.shards |= {row: done[turn] for turn, (row, _) in enumerate(group)}
    return staged


def stage_dask_array(array: Any, lease: Lease, stage: Stage) -> Staged:
    """Each chunk is staged by the worker that computes it. Dask redoes what a dead one had."""
    from dask.delayed import delayed

    if np.isnan(array.shape).any():
        array = _with_chunk_sizes(array, lease.dispatcher)
    stand_in = np.broadcast_to(0.0, array.shape)  # it has no values to compute
    single = inputs.rows(stand_in, lease.settings.shape, "the Dask array")[1]
    array = array[None] if single else array
    array = array.rechunk(dict.fromkeys(range(1, array.ndim), -1))
    staged, tasks = Staged(lease.counters), {}
    for chunk, count in zip(array.to_delayed().ravel(), array.chunks[0], strict=True):
        if count:
            before, staged.after = staged.after, staged.after.after(int(count))
            put = functools.partial(_stage_chunk, stage, before, time.time_ns(), count)
            tasks[before.next_sequence - stage.first_sequence] = delayed(put, pure=False)(chunk)
    results = lease.dispatcher.compute(list(tasks.values()))
    for row, result in zip(tasks, results, strict=True):
        if isinstance(result, Exception):
            raise result
        staged.shards[row] = result
    return staged


def _with_chunk_sizes(array: Any, dispatcher: dispatch.Dispatcher) -> Any:
    """As Dask's `compute_chunk_sizes`, which would wait for ever for a frozen worker."""
    from dask.delayed import delayed

    blocks = array.to_delayed()
    shapes = dispatcher.compute([delayed(np.shape)(block) for block in blocks.ravel()])
    sizes = np.reshape(shapes, (*blocks.shape, array.ndim))
    chunks = tuple(
        tuple(np.moveaxis(sizes[..., axis], axis, 0).reshape(count, -1)[:, 0].tolist())
        for axis, count in enumerate(blocks.shape)
    )
    return array.map_blocks(np.asanyarray, chunks=chunks, dtype=array.dtype)


def _stage_chunk(stage: Stage, before: Counters, now: int, count: int, chunk: Any) -> Any:
    def put() -> list[int]:
        rows = Rows.checked(stage.settings.shape, chunk)
        if len(rows.values) != count:
            raise InputError(
                f"a chunk of the Dask array has {len(rows.values):,} rows, where its `chunks` "
                f"say {count:,}. Correct them with compute_chunk_sizes()."
            )
        return stage.put(rows, before, now)

    return dispatch.outcome(stage.path, put)


def _rows_a_message(rows: Rows) -> int:
    label = max(map(len, filter(None, rows.labels or ())), default=0)
    return max(1, MESSAGE_BYTES // (rows.values[:1].nbytes + label + 32))
