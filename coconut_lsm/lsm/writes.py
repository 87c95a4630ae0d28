"""Each kind of write, as records for the log; or, when it is larger than a memtable, as a run."""

import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .. import clock, inputs
from ..errors import InputError
from ..kernels.layout import HIGHEST, OFFSET_BITS, OFFSET_MASK, Array
from ..storage.log import LogSeries, LogWriter, Store, row_check
from ..storage.record import DROPPED, EXPIRED, NO_KILLS, Record, encode_single, row_columns
from ..storage.run_writer import write_run
from ..trees import sources
from ..trees.external_sort import ExternalSort
from ..trees.sources import Rows
from . import kills
from .state import State
from .writer import Writer

MAX_RECORDINGS = 1 << (63 - OFFSET_BITS)
_MOST_LOGGED_POINTS = 1 << 25


def add(writer: Writer, rows: Rows) -> Array:
    state = writer.state
    if len(rows.values) == 1 and rows.ids is None and rows.times is None and not rows.labels:
        return _add_single(writer, inputs.stored(rows.values))
    if len(rows.values) > writer.budget.held or rows.values.size > _MOST_LOGGED_POINTS:
        first, count = load(writer, [rows])
        return first + np.arange(count) if rows.ids is None else rows.ids
    record = rows.record(state.summarizer)
    writer.write(record, lambda record: _complete(record, state, state))
    return np.frombuffer(bytearray(record.ids), np.int64)


def _add_single(writer: Writer, row: Array) -> Array:
    """A bare row stays as its record's bytes, since building a Record costs more than the write."""
    state = writer.state
    check, ids = state.summarizer.checks(row), np.empty(1, np.int64)

    def put(writing: LogWriter) -> bool:
        log, id_, sequence = writing.log, state.next_id, state.next_sequence
        ids[0], offset = id_, log.size
        record = encode_single(row, check, sequence, id_, time.time_ns(), log.salt + offset)
        writing.append_bytes(record)
        log.contents.include_rows(1, sequence, sequence)
        state.apply_single(record, offset, row.dtype)
        return False

    writer.log_write(1, lambda: _has_ids_left(state, 1), put)
    return ids


def _has_ids_left(counters: State, count: int) -> bool:
    if counters.next_id + count - 1 > HIGHEST:
        raise InputError("automatic ids have run out, since a very large id was used. Pass ids.")
    return True


def _complete(record: Record, counters: State, state: State) -> bool:
    """Give a record its automatic ids and times, and the kills of the rows that it replaces."""
    if not (count := len(record.values)):
        return False
    if record.clock:
        counters.clock.joined(record.clock)
    if not record.times:
        record.times = time.time_ns().to_bytes(8, "little") * count
    if not record.ids:
        _has_ids_left(counters, count)
        record.ids = sources.counted(counters.next_id, count)
    elif (ids := record.id_array()).min() < state.next_id:
        record.kills = kills.of_ids(state.all_runs(ids), ids, record.sequence)
    return True


def load(writer: Writer, batches: Iterable[Rows]) -> tuple[int, int]:
    """Add all the batches or none. Returns the first automatic id, and the number of rows."""
    state, folder, summarizer = writer.state, writer.folder, writer.state.summarizer
    stores: list[Store] = []
    with writer.loading():
        after = State(state.settings, summarizer, state.counters())
        first = state.next_id
        with (
            LogSeries(folder, state.settings, stores) as logs,
            ExternalSort(folder, summarizer, writer.budget, stores) as sort,
        ):
            for record in sources.records(batches, summarizer, writer.budget.piece):
                given, record.sequence = bool(record.ids), after.next_sequence
                if given and len(again := sort.holds(record.id_array())):
                    raise inputs.repeated_id(
                        int(record.id_array()[again[0]]), sort.rows + int(again[0])
                    )
                _complete(record, after, state)
                after.count(record, len(record.values))
                sort.add(
                    row_columns([record], logs.append(record)) | summarizer.of_series(record.values)
                )
            if not sort.rows:
                return first, 0
            path, leaf_size = folder.new_file("run"), state.settings.leaf_size
            logs.finish()
            run = write_run(path, sort.sorted(), sort.rows, summarizer, leaf_size, stores)
        writer.install(run, after)
    return first, sort.rows


def delete(writer: Writer, ids: Array) -> int:
    ids = np.unique(ids)

    def complete(record: Record) -> bool:
        record.kills = kills.of_ids(writer.state.all_runs(ids), ids, record.sequence)
        return len(record.kills) > 0

    record = Record.of_kills(NO_KILLS)
    writer.write(record, complete)
    return len(record.kills)


def expire(writer: Writer, before: Any) -> int:
    state, gone = writer.state, 0

    def complete(record: Record) -> bool:
        nonlocal gone
        record.kills = np.array(
            [
                [
                    clock.bound(before, "before", state.clock, not state.view().rows),
                    EXPIRED,
                    record.sequence,
                ]
            ]
        )
        gone = _victims(state, record.kills)
        return gone > 0

    writer.write(Record.of_kills(NO_KILLS), complete)
    return gone


def drop(writer: Writer, name: Any) -> int:
    state, gone = writer.state, 0

    def complete(record: Record) -> bool:
        nonlocal gone
        record.kills = np.array([[state.view().number(name), DROPPED, record.sequence]])
        gone = _victims(state, record.kills)
        return True

    writer.write(Record.of_kills(NO_KILLS), complete)
    return gone


def _victims(state: State, dead: Array) -> int:
    return sum(live.rows - kills.applied(live, dead).rows for live in state.all_runs())


def append(writer: Writer, name: bytes, samples: Array) -> None:
    state, step = writer.state, writer.budget.held
    if len(samples) > step:
        append_all(writer, [(name, samples)])
    else:
        record = _chunk(state, name, samples, 0)
        writer.write(record, lambda record: _place(record, state))


def append_all(writer: Writer, chunks: Iterable[tuple[bytes, Array]]) -> int:
    """Append all the (name, samples) or none. Returns the number of samples."""
    state, folder, summarizer = writer.state, writer.folder, writer.state.summarizer
    total = 0
    with writer.loading():
        after = State(state.settings, summarizer, state.counters())
        older, buffer = state.all_runs(), state.new_buffer(None)
        with ExternalSort(
            folder,
            summarizer,
            writer.budget,
            (),
            lambda runs: state.samples(runs, after.recordings),
        ) as sort:
            for record in _chunks(state, chunks, writer.budget.held):
                record.sequence = after.next_sequence
                _place(record, after)
                after.count(record, record.values.size)
                sort.add_run(buffer.whole(record, [*older, *sort.partitions]))
                total += record.values.size
            if not total:
                return 0
            rows, path = sort.sorted(), folder.new_file("run")
            samples = state.samples(
                [partition.run for partition in sort.partitions], after.recordings
            )
            run = write_run(
                path, rows, sort.rows, summarizer, state.settings.leaf_size, (), samples
            )
        writer.install(run, after)
    return total


def _chunks(state: State, chunks: Iterable[tuple[bytes, Array]], step: int) -> Iterator[Record]:
    for name, samples in chunks:
        for start in range(0, len(samples), step):
            yield _chunk(state, name, samples[start : start + step], start)


def _chunk(state: State, name: bytes, samples: Array, first: int) -> Record:
    values = inputs.stored(samples)
    # Runs keep the samples of all recordings in one dtype, which may be float64.
    most = state.summarizer.most if values.dtype.kind == "f" else 2**53
    wide = values if values.itemsize == 8 else values.astype(np.float64)
    if len(
        bad := np.flatnonzero((wide > most) | (wide < -most if wide.dtype.kind != "u" else False))
    ):
        what = "an infinity" if np.isinf(values[bad[0]]) else f"{values[bad[0]]}, beyond {most:g},"
        raise InputError(
            f"the samples have {what} at position {first + bad[0]}. "
            "Use NaN for a gap, or scale them."
        )
    check = row_check(values).to_bytes(4, "little")
    return Record(values[None], b"", bytes(8), check, [name])


def _place(record: Record, counters: State) -> bool:
    """Give a chunk the id of its first sample."""
    assert record.labels and record.labels[0] is not None
    number = counters.numbers.get(
        record.labels[0].decode("utf-8", "surrogatepass"), counters.next_id
    )
    offset = counters.recordings[number].size if number in counters.recordings else 0
    if number >= MAX_RECORDINGS or offset + record.values.size > OFFSET_MASK >> 1:
        raise InputError(
            f"an index takes {MAX_RECORDINGS:,} recordings in its life, of {OFFSET_MASK >> 1:,} "
            "samples each. Start a new one."
        )
    record.ids = (number << OFFSET_BITS | offset).to_bytes(8, "little")
    return record.values.size > 0
