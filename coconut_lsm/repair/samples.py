"""What can be saved of an index of recordings."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..kernels import spans
from ..kernels.layout import DTYPE_CODES, OFFSET_BITS, OFFSET_MASK, PAGE, Array
from ..lsm.tombstones import Tombstones
from ..lsm.writer import Writer
from ..recordings import extents, updates
from ..recordings.buffer import convert_log_times
from ..recordings.catalog import RecordingCatalog
from ..recordings.placement import PlacedChunk
from ..recordings.recording import Recording, encode_label
from ..storage.record import Record
from ..timestamps import TimeKind
from .salvage import DamagedIndex, SalvagedRun


class SampleRescue:
    """Every intact stretch of every recording, from the runs and the newest logs."""

    kind = RecordingCatalog

    def __init__(self, damaged: DamagedIndex, report: dict[str, Any]) -> None:
        stored, self._channels = damaged.manifest.catalog, damaged.settings.channels
        known = self._known = RecordingCatalog(damaged.settings, damaged.summarizer, stored)
        self._first_new, self._written = known.next_id, [spans.NONE]
        self._intact: list[tuple[int, Array, Array | None]] = []  # first id, values and times
        for run in damaged.runs:
            self._read_run(run, damaged.has_manifest)
        dead = b""
        for record, intact in (found for log in damaged.newest for found in damaged.records(log)):
            dead += record.tombstones
            self._read_record(record, intact)
        known.apply_tombstones(Tombstones(dead))
        # Without a manifest, a deleted recording may be here beside a later one of its name.
        latest = {recording.name: number for number, recording in sorted(known.recordings.items())}
        known.recordings = {n: known.recordings[n] for n in sorted(latest.values())}
        if any(
            recording.rate or recording.has_sample_times for recording in known.recordings.values()
        ):
            known.clock = TimeKind.DATES
        self.exact = not damaged.unreadable
        self.catalog = replace(known.entry(), identity="", epochs=())  # no cursor carries over
        self._alive = self._expected(Tombstones(dead), self.exact and damaged.has_manifest)
        found = np.array([(at, at + len(values)) for at, values, _ in self._intact], np.int64)
        for first, end in spans.without(self._alive, spans.united(found.reshape(-1, 2))).tolist():
            name = known.recordings[first >> OFFSET_BITS].name
            report["lost_samples"].append([name, first & OFFSET_MASK, end & OFFSET_MASK])

    def _expected(self, dead: Tombstones, complete: bool) -> Array:
        """The samples that should be there. If writes are unknown, a hole is theirs or a gap."""
        whole, unbroken, gone = [], [], [dead.samples()]
        for number, recording in self._known.recordings.items():
            first = number << OFFSET_BITS
            whole.append((first, first + recording.size))
            if recording.rate:  # with no manifest, runs still offer what has expired
                gone.append(first + np.array([[recording.rate.anchor, recording.expired]]))
            unbroken.append(not complete and not recording.rate and not recording.has_sample_times)
        ids = np.array(whole, np.int64).reshape(-1, 2)
        written = spans.united(np.concatenate([*self._written, ids[np.array(unbroken, bool)]]))
        return spans.without(spans.overlaps(written, ids)[0], spans.united(np.concatenate(gone)))

    def _read_run(self, stored: SalvagedRun, has_manifest: bool) -> None:
        entry, columns = stored.entry, stored.entry.description.columns
        held = entry.description.strips if entry.kept_strips is None else entry.kept_strips
        if not has_manifest:
            for number, *fields in entry.description.recordings:
                recording = Recording.from_stored(fields)
                seen = self._known.recordings.get(number, recording)
                self._known.recordings[number] = max(recording, seen, key=_progress)
                self._known.next_id = max(self._known.next_id, number + 1)
            for (first, count, _), name in zip(held, entry.description.names, strict=False):
                kinds = 1 << DTYPE_CODES[np.dtype(columns["samples"][1])]
                self._known.note_chunk(first + count, encode_label(name, None), kinds, False)
        table = np.array(held, np.int64).reshape(-1, 3)
        self._written.append(extents.id_spans(table))
        if not stored.run or not held:
            return
        samples, times = stored.run.columns["samples"], stored.run.columns.get("sample_times")
        bad = [
            _on_pages(stored.bad_pages, columns[name][0], stored.run.columns[name].strides[0])
            for name in columns.keys() & {"samples", "sample_times"}
        ]
        good = spans.complement(spans.united(np.concatenate(bad)))
        places, which = spans.overlaps(spans.of_counts(table[:, 2], table[:, 1]), good)
        for (start, end), (first, _, base) in zip(
            places.tolist(), table[which].tolist(), strict=True
        ):
            values = samples[start:end].reshape(-1, self._channels)
            self._intact.append(
                (first + start - base, values, times if times is None else times[start:end])
            )

    def _size_of(self, number: int) -> int:
        return self._known.recordings.get(number, Recording("")).size

    def _read_record(self, record: Record, intact: Array) -> None:
        ids, times = record.id_array(), np.frombuffer(record.times, np.int64)
        count, kinds = (
            record.values.shape[1] // self._channels,
            1 << DTYPE_CODES[record.values.dtype],
        )
        self._written.append(spans.of_counts(ids, np.full(len(ids), count)))
        for row, first in enumerate(ids.tolist()):
            if first >> OFFSET_BITS >= self._first_new or self._size_of(first >> OFFSET_BITS):
                assert record.labels
                self._known.note_chunk(first + count, record.labels[row], kinds, bool(times[row]))
            if intact[row]:
                time = convert_log_times(times[row : row + 1]) if times[row] else None
                self._intact.append((first, record.values[row].reshape(count, -1), time))

    def write(self, writer: Writer) -> int:
        return updates.load_placed(writer, lambda *_: self._chunks())

    def _chunks(self) -> Iterator[PlacedChunk]:
        done = 0  # format version 1 has some samples twice
        for first, values, times in sorted(self._intact, key=lambda stretch: stretch[0]):
            wanted = np.array([[max(first, done), first + len(values)]])
            for start, end in spans.overlaps(wanted, self._alive)[0].tolist():
                recording = self._known.recordings[first >> OFFSET_BITS]
                label, own = (
                    encode_label(recording.name, recording.rate),
                    times if recording.has_sample_times else None,
                )
                chunk = PlacedChunk(first, values, own, label, False).part(
                    start - first, end - first
                )
                chunk.values, done = chunk.values.astype(recording.dtype, copy=False), end
                yield chunk


def _progress(recording: Recording) -> tuple[int, int]:
    return recording.size, recording.expired


def _on_pages(pages: Array, offset: int, size: int) -> Array:
    """The rows that touch these pages, in a column at `offset` whose rows take `size` bytes."""
    first, end = pages * PAGE - offset, (pages + 1) * PAGE - offset
    return np.stack([first // size, -(-end // size)], axis=1)
