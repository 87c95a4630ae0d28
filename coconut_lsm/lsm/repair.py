"""Repair: what is intact goes into a new index, and what is not goes into a report."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import inputs
from ..clock import Clock
from ..errors import CorruptionError, InputError, LockedError, StorageError
from ..kernels.layout import (
    DTYPES,
    ITEM_SIZES,
    OFFSET_BITS,
    OFFSET_MASK,
    PAGE,
    Array,
    Columns,
    location,
    split_location,
)
from ..storage import manifest
from ..storage.folder import LOCK, Folder, clear_errors, staged, storage_error
from ..storage.log import Log
from ..storage.merge import concatenate
from ..storage.record import DROPPED, EXPIRED, NO_KILLS, row_columns
from ..storage.run import SCAN_ROWS, read_labels, stored_series
from ..trees.sources import Rows
from . import recovery, writes
from .salvage import Wreck
from .writer import Writer

_MEMORY = 256 << 20
_ROW_COLUMNS = {"ids", "times", "sequences", "checks", "locations", "labels"}


def repair(
    path: str | os.PathLike[str], destination: str | os.PathLike[str], *, threads: int | None = None
) -> dict[str, Any]:
    """Copy all that is intact in the index at `path` to a new one, and report on the rest.

    `path` is only read. A writer that has it open gives LockedError. The report is ready for JSON:

    - `kept`: how many series, or samples, the new index holds;
    - `lost_ids` and `lost_labels`: the series that are gone, and those kept without their label;
    - `lost_samples`: [recording, start, stop] for each stretch that is now a gap;
    - `exact`: whether those lists are all that differs. If not, writes that can no longer be read
      are missing too, and what they deleted or replaced may be back;
    - `problems`: a line for each fault found.
    """
    source, target = inputs.path(path), inputs.path(destination)
    if (os.path.realpath(target) + os.sep).startswith(os.path.realpath(source) + os.sep):
        raise InputError(f"{target} is inside the damaged index. Choose a folder elsewhere.")
    with clear_errors(source), _no_writer(Folder(source)):
        wreck = Wreck(Folder(source), inputs.thread_count(threads))
        if wreck.settings.kind not in ("series", "recordings"):
            raise InputError(
                f"{source} is a static {wreck.settings.kind}. Build it again from its source."
            )
        report: dict[str, Any] = {"lost_ids": [], "lost_labels": [], "lost_samples": []}
        rescue = (_Series if wreck.settings.kind == "series" else _Samples)(wreck, report)
        with _errors_of(target), staged(target) as folder:
            manifest.commit(folder, wreck.settings, [], logs=[], **rescue.counters)
            state = recovery.recover(folder, manifest.read(folder), wreck.summarizer)
            writer = Writer(folder, state, _MEMORY, True)
            writer.start()
            try:
                report["kept"] = rescue.write(writer)
            finally:
                writer.close()
    return {**report, "exact": wreck.has_manifest and rescue.exact, "problems": wreck.problems}


@contextlib.contextmanager
def _no_writer(folder: Folder) -> Iterator[None]:
    """A merge would take files away, and they would be reported as lost."""
    try:
        if LOCK in folder.names():  # locking would create it
            with contextlib.suppress(OSError):  # a read-only disk
                folder.lock()
    except LockedError:
        raise LockedError(
            f"{folder.path} is open for writing. Close that handle, then repair it."
        ) from None
    try:
        yield
    finally:
        folder.unlock()


@contextlib.contextmanager
def _errors_of(target: str) -> Iterator[None]:
    """The writer's own advice is about a handle, which the caller of `repair` does not have."""
    try:
        yield
    except OSError as error:
        wrapped = error.__cause__ if isinstance(error, StorageError) else None
        cause = wrapped if isinstance(wrapped, OSError) else error
        raise storage_error(target, cause, "Remove the cause and repair again.") from cause


class _Series:
    """A table of every live row, from the runs that are whole and the logs of the others."""

    def __init__(self, wreck: Wreck, report: dict[str, Any]) -> None:
        self._summarizer, self._report = wreck.summarizer, report
        self._logs: list[Log] = []
        self._dead = [NO_KILLS]
        self._clock = wreck.content.get("clock", 0)
        pieces, needed = [], list(wreck.newest)
        for stored in wreck.runs:
            whole, first = stored.run if not len(stored.bad_pages) else None, len(self._logs)
            for log in stored.logs:
                rows = self._read(wreck, log)
                pieces += [] if whole else rows
            if whole and whole.rows:
                alive = manifest.with_dead(whole, stored.entry).alive_between(0, whole.rows)
                names = whole.columns.keys() & _ROW_COLUMNS
                piece = {name: np.array(whole.columns[name][alive]) for name in names}
                piece["locations"] += location(first, 0)
                if "labels" in piece:
                    piece["labels"][piece["labels"][:, 0] > 0, 0] += location(first, 0)
                pieces.append(piece)
            elif not whole:  # any later log may have killed its rows
                needed += [
                    log for later in wreck.runs[wreck.runs.index(stored) :] for log in later.logs
                ]
        for log in wreck.newest:
            pieces += self._read(wreck, log)
        self.exact = not set(needed) & set(wreck.unreadable)
        table, dead = concatenate(pieces), np.concatenate(self._dead)
        used = [
            *table.get("ids", np.empty(0)).max(initial=-1, keepdims=True),
            *dead[dead[:, 1] >= 0, 0],
        ]
        next_id = max(wreck.content.get("next_id", 0), int(max(used)) + 1)
        self.counters = {"next_id": next_id, "clock": int(self._clock)}
        self._table = _alive(table, dead) if table else {"ids": np.empty(0)}

    def _read(self, wreck: Wreck, log: Log) -> list[Columns]:
        records = [record for record, _ in wreck.records(log)]
        self._logs.append(log)
        self._dead += [record.kills for record in records if len(record.kills)]
        self._clock = max([self._clock, *(record.clock for record in records)])
        filled = [record for record in records if len(record.values)]
        return [row_columns(filled, len(self._logs) - 1)] if filled else []

    def write(self, writer: Writer) -> int:
        step, count = writer.budget.piece, len(self._table["ids"])
        pieces = (
            {n: c[at : at + step] for n, c in self._table.items()} for at in range(0, count, step)
        )
        kept = writes.load(writer, (rows for piece in pieces for rows in self._intact(piece)))[1]
        self._report["lost_ids"].sort()
        return kept

    def _intact(self, piece: Columns) -> Iterator[Rows]:
        """The rows that pass their checks, in order, in stretches of one dtype."""
        length, (stores, offsets, codes) = (
            self._summarizer.length,
            split_location(piece["locations"]),
        )
        ends = offsets + length * ITEM_SIZES[codes]
        good = ends <= np.array([log.size for log in self._logs])[stores]
        for rows in np.split(np.arange(len(codes)), np.flatnonzero(np.diff(codes)) + 1):
            values, present = (
                np.zeros((len(rows), length), DTYPES[codes[rows[0]]]),
                np.flatnonzero(good[rows]),
            )
            for _, which, found in stored_series(
                piece["locations"][rows[present]], self._logs, length
            ):
                values[present[which]] = found
            intact = good[rows] & self._summarizer.intact(values, piece["checks"][rows])
            self._report["lost_ids"] += piece["ids"][rows[~intact]].tolist()
            rows = rows[intact]
            labels = (
                self._labels(piece["labels"][rows], piece["ids"][rows])
                if "labels" in piece
                else None
            )
            yield Rows(
                values[intact], piece["ids"][rows], piece["times"][rows], labels, Clock(self._clock)
            )

    def _labels(self, entries: Array, ids: Array) -> list[bytes | None]:
        try:
            return read_labels(entries, self._logs)
        except CorruptionError:
            if len(ids) == 1:
                self._report["lost_labels"].append(int(ids[0]))
                return [None]
        half = len(ids) // 2
        return self._labels(entries[:half], ids[:half]) + self._labels(entries[half:], ids[half:])


def _alive(table: Columns, dead: Array) -> Columns:
    """The last version of each id, unless it was killed, in order of arrival."""
    ids, sequences = table["ids"], table["sequences"]
    rows = np.lexsort((sequences, ids))
    rows = rows[np.append(ids[rows[1:]] != ids[rows[:-1]], True)[: len(rows)]]
    rows = rows[~np.isin(sequences[rows], dead[:, 1])]
    for before, _, sequence in dead[dead[:, 1] == EXPIRED].tolist():
        rows = rows[(table["times"][rows] >= before) | (sequences[rows] >= sequence)]
    rows = rows[np.argsort(sequences[rows])]
    return {name: column[rows] for name, column in table.items()}


class _Samples:
    """Every intact stretch of every recording, from the runs and the newest logs."""

    def __init__(self, wreck: Wreck, report: dict[str, Any]) -> None:
        self._report, self.counters = report, dict[str, Any]()
        known = wreck.content.get("recordings", ())
        self._names = {number: name for number, name, _, _ in known}
        self._sizes = {number: size for number, _, size, _ in known}
        self._dtypes = {number: dtype for number, _, _, dtype in known}
        self._first_new = wreck.content.get("next_id", 0)
        self._stretches: dict[int, list[tuple[int, Array]]] = {}
        for stored in wreck.runs:
            description = stored.entry["description"]
            for (first, count, start), name in zip(
                description["strips"], description["names"], strict=True
            ):
                if (
                    self._saw(first, count, name, description["columns"]["samples"][1])
                    and stored.run
                ):
                    samples = stored.run.columns["samples"][start : start + count]
                    at = description["columns"]["samples"][0] + start * samples.itemsize
                    for low, high in _between(stored.bad_pages, at, samples):
                        self._keep(first + low, samples[low:high])
        for record, intact in (found for log in wreck.newest for found in wreck.records(log)):
            for number in record.kills[record.kills[:, 1] == DROPPED, 0].tolist():
                self._names.pop(number, None)
            if record.labels and record.labels[0]:
                first, name = (
                    int(record.id_array()[0]),
                    record.labels[0].decode("utf-8", "surrogatepass"),
                )
                if self._saw(first, record.values.size, name, record.values.dtype) and intact.all():
                    self._keep(first, record.values[0])
        self.exact = not wreck.unreadable

    def _saw(self, first: int, count: int, name: str, dtype: Any) -> bool:
        """Note a stretch that was written. False if its recording is known to be deleted."""
        number = first >> OFFSET_BITS
        if number < self._first_new and number not in self._names:
            return False
        self._names[number] = name
        if (end := (first & OFFSET_MASK) + count) > self._sizes.get(number, 0):
            self._sizes[number] = end
            self._dtypes[number] = np.result_type(self._dtypes.get(number, dtype), dtype)
        return True

    def _keep(self, first: int, samples: Array) -> None:
        self._stretches.setdefault(first >> OFFSET_BITS, []).append((first & OFFSET_MASK, samples))

    def write(self, writer: Writer) -> int:
        latest = {name: number for number, name in sorted(self._names.items())}
        chunks = (
            (inputs.text(name, "name"), samples)
            for name, number in latest.items()
            for samples in self._whole(number)
        )
        written = writes.append_all(writer, chunks)
        return written - sum(stop - start for _, start, stop in self._report["lost_samples"])

    def _whole(self, number: int) -> Iterator[Array]:
        """A recording in pieces, with NaN where samples are lost."""
        done, stretches = 0, sorted(self._stretches.get(number, []), key=lambda stretch: stretch[0])
        for start, samples in [*stretches, (self._sizes[number], np.empty(0))]:
            if start > done:
                self._report["lost_samples"].append([self._names[number], done, start])
                yield np.broadcast_to(np.float32("nan"), start - done)
            for at in range(max(0, done - start), len(samples), SCAN_ROWS):
                yield samples[at : at + SCAN_ROWS].astype(self._dtypes[number])
            done = max(done, start + len(samples))


def _between(bad_pages: Array, offset: int, samples: Array) -> Iterator[tuple[int, int]]:
    """The stretches of samples, which lie at `offset` in a file, that touch no bad page."""
    edges = ((bad_pages[:, None] + [0, 1]) * PAGE - offset) // samples.itemsize
    cuts = [0, *edges.ravel().clip(0, len(samples)).tolist(), len(samples)]
    return ((low, high) for low, high in zip(cuts[::2], cuts[1::2], strict=True) if low < high)
