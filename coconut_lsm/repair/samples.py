"""Rescuing the intact samples of a damaged index of recordings."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..columns import LABELS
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
from ..storage.run import Description, Run
from ..timestamps import TimeKind
from .salvage import DamagedIndex, SalvagedRun


class _IntactChunk(NamedTuple):
    """Consecutive samples that passed their checksums."""

    first_id: int
    values: Array  # The shape is (samples, channels).
    times: Array | None


class SampleRescue:
    """Collects the intact samples in the runs and the unflushed logs, and copies them.

    A span is a range [first, end) of sample ids.

    Attributes:
        catalog: the catalog with which the new index starts.
        exact: whether every write in the logs was readable.
    """

    kind = RecordingCatalog

    def __init__(self, damaged: DamagedIndex, report: dict[str, Any]) -> None:
        self._channels = damaged.settings.channels
        self._catalog = RecordingCatalog(
            damaged.settings, damaged.summarizer, damaged.manifest.catalog
        )
        self._first_new_number = self._catalog.next_id
        self._written_spans = [spans.NONE]  # The samples known to have been stored, intact or not.
        self._intact: list[_IntactChunk] = []

        for salvaged in damaged.runs:
            self._read_run(salvaged, damaged.has_manifest)
        logged_tombstones = b""
        for log in damaged.unflushed_logs:
            for record, intact in damaged.records(log):
                logged_tombstones += record.tombstones
                self._read_record(record, intact)
        tombstones = Tombstones(logged_tombstones)
        self._finish_catalog(tombstones)

        self.exact = not damaged.unreadable_logs
        # The new index gets a new identity, so that the old one's cursors are refused.
        self.catalog = replace(self._catalog.entry(), identity="", epochs=())
        self._expected = self._expected_spans(tombstones, self.exact and damaged.has_manifest)
        report["lost_samples"] += self._lost_samples()

    def _read_run(self, salvaged: SalvagedRun, has_manifest: bool) -> None:
        entry = salvaged.entry
        if not has_manifest:
            self._learn_recordings(entry.description)
        stored = entry.description.strips if entry.kept_strips is None else entry.kept_strips
        run_extents = np.array(stored, np.int64).reshape(-1, 3)
        self._written_spans.append(extents.id_spans(run_extents))
        if salvaged.run and len(run_extents):
            self._intact += _intact_chunks(salvaged.run, run_extents, salvaged.bad_pages)

    def _learn_recordings(self, description: Description) -> None:
        """Add to the catalog what a run says about its recordings, in place of a lost manifest."""
        catalog = self._catalog
        for number, *fields in description.recordings:
            described = Recording.from_stored(fields)
            known = catalog.recordings.get(number, described)
            catalog.recordings[number] = max(described, known, key=_progress)
            catalog.next_id = max(catalog.next_id, number + 1)
        # A run of format version 1 has only a name for each extent.
        for (first_id, count, _), name in zip(description.strips, description.names, strict=False):
            dtype_bit = 1 << DTYPE_CODES[np.dtype(description.columns["samples"][1])]
            catalog.note_chunk(first_id + count, encode_label(name, None), dtype_bit, False)

    def _read_record(self, record: Record, intact: Array) -> None:
        ids = record.id_array()
        times = np.frombuffer(record.times, np.int64)
        count = record.values.shape[1] // self._channels
        dtype_bit = 1 << DTYPE_CODES[record.values.dtype]
        self._written_spans.append(spans.of_counts(ids, np.full(len(ids), count)))
        for row, first_id in enumerate(ids.tolist()):
            if not self._was_deleted(first_id >> OFFSET_BITS):
                label = record.texts[LABELS.name][row]
                self._catalog.note_chunk(first_id + count, label, dtype_bit, bool(times[row]))
            if intact[row]:
                time = convert_log_times(times[row : row + 1]) if times[row] else None
                values = record.values[row].reshape(count, -1)
                self._intact.append(_IntactChunk(first_id, values, time))

    def _was_deleted(self, number: int) -> bool:
        """Tell whether a recording is older than the manifest, and yet has no samples in it."""
        recording = self._catalog.recordings.get(number)
        return number < self._first_new_number and not (recording and recording.size)

    def _finish_catalog(self, tombstones: Tombstones) -> None:
        catalog = self._catalog
        catalog.apply_tombstones(tombstones)
        # Without a manifest, a deleted recording may be listed beside a later one of the same name.
        latest = {catalog.recordings[number].name: number for number in sorted(catalog.recordings)}
        catalog.recordings = {n: catalog.recordings[n] for n in sorted(latest.values())}
        if any(
            recording.rate or recording.has_sample_times
            for recording in catalog.recordings.values()
        ):
            catalog.time_kind = TimeKind.DATES

    def _expected_spans(self, tombstones: Tombstones, knows_all_writes: bool) -> Array:
        """Return the spans of samples that the index would hold if it were not damaged.

        If some writes are unknown, a hole may be either a lost write or a gap. A recording with
        no times cannot have gaps between its chunks, so there every hole counts as lost.
        """
        recording_spans = []
        cannot_have_gaps = []
        removed = [tombstones.samples()]
        for number, recording in self._catalog.recordings.items():
            first_id = number << OFFSET_BITS
            recording_spans.append((first_id, first_id + recording.size))
            cannot_have_gaps.append(not recording.rate and not recording.has_sample_times)
            if recording.rate:  # Without a manifest, the runs still list samples that have expired.
                removed.append(first_id + np.array([[recording.rate.anchor, recording.expired]]))
        recordings = np.array(recording_spans, np.int64).reshape(-1, 2)

        written = list(self._written_spans)
        if not knows_all_writes:
            written.append(recordings[np.array(cannot_have_gaps, bool)])
        stored, _ = spans.overlaps(spans.united(np.concatenate(written)), recordings)
        return spans.without(stored, spans.united(np.concatenate(removed)))

    def _lost_samples(self) -> Iterator[list[Any]]:
        """Yield [recording, start, stop] for each expected span that is not intact."""
        intact = [(chunk.first_id, chunk.first_id + len(chunk.values)) for chunk in self._intact]
        found = spans.united(np.array(intact, np.int64).reshape(-1, 2))
        for first, end in spans.without(self._expected, found).tolist():
            name = self._catalog.recordings[first >> OFFSET_BITS].name
            yield [name, first & OFFSET_MASK, end & OFFSET_MASK]

    def write(self, writer: Writer) -> int:
        """Load the intact samples into the new index, and return their number."""
        return updates.load_placed(writer, lambda *_: self._chunks_to_load())

    def _chunks_to_load(self) -> Iterator[PlacedChunk]:
        done = 0  # The id after the last sample so far. Format version 1 stores some samples twice.
        for first_id, values, times in sorted(self._intact, key=lambda chunk: chunk.first_id):
            new_span = np.array([[max(first_id, done), first_id + len(values)]])
            for start, end in spans.overlaps(new_span, self._expected)[0].tolist():
                recording = self._catalog.recordings[first_id >> OFFSET_BITS]
                label = encode_label(recording.name, recording.rate)
                whole = PlacedChunk(
                    first_id, values, times if recording.has_sample_times else None, label, False
                )
                chunk = whole.part(start - first_id, end - first_id)
                chunk.values = chunk.values.astype(recording.dtype, copy=False)
                done = end
                yield chunk


def _progress(recording: Recording) -> tuple[int, int]:
    """Return a sort key by which a later state of a recording is greater than an earlier one."""
    return recording.size, recording.expired


def _intact_chunks(run: Run, run_extents: Array, bad_pages: Array) -> Iterator[_IntactChunk]:
    """Yield the parts of a run's extents whose samples and times touch no bad page."""
    samples = run.columns["samples"]
    times = run.columns.get("sample_times")
    names = run.columns.keys() & {"samples", "sample_times"}
    bad_rows = np.concatenate([_rows_on_pages(run, name, bad_pages) for name in names])
    good_rows = spans.complement(spans.united(bad_rows))
    stored_rows = spans.of_counts(run_extents[:, 2], run_extents[:, 1])
    parts, places = spans.overlaps(stored_rows, good_rows)
    for (start, end), extent in zip(parts.tolist(), run_extents[places].tolist(), strict=True):
        first_id, _, extent_start = extent
        yield _IntactChunk(
            first_id + start - extent_start,
            samples[start:end].reshape(-1, run.summarizer.shape.channels),
            None if times is None else times[start:end],
        )


def _rows_on_pages(run: Run, name: str, pages: Array) -> Array:
    """Return, for each page, the range of a column's rows that touch it."""
    column_offset = run.description.columns[name][0]
    row_bytes = run.columns[name].strides[0]
    starts = pages * PAGE - column_offset
    return np.stack([starts // row_bytes, -(-(starts + PAGE) // row_bytes)], axis=1)
