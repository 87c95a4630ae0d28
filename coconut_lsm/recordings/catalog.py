"""The catalog of an index of recordings, which has the name, size, dtype and rate of each."""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..columns import LABELS
from ..kernels.layout import DTYPE_CODES, DTYPES, OFFSET_BITS, OFFSET_MASK, Array, split_location
from ..lsm.catalog import Catalog
from ..lsm.tombstones import Tombstones
from ..storage.manifest import CatalogEntry
from ..storage.record import Record
from ..storage.run import LiveRun
from ..storage.run_writer import Samples
from ..storage.settings import Settings
from ..storage.texts import text_at
from ..summary._summarizer import Summarizer
from . import extents
from .buffer import SampleBuffer
from .recording import Recording, decode_label
from .view import RecordingView


class RecordingCatalog(Catalog):
    """Holds the recordings by number, and their numbers by name.

    `next_id` is the number that the next new recording gets. No number is used twice.
    """

    kind = "recordings"
    buffer_type = SampleBuffer
    rows_stay_in_logs = False
    most_memtable_rows = 1 << 18

    def __init__(self, settings: Settings, summarizer: Summarizer, stored: CatalogEntry) -> None:
        super().__init__(settings, summarizer, stored)
        self.recordings = {
            number: Recording.from_stored(fields) for number, *fields in stored.recordings
        }
        self.numbers = {recording.name: number for number, recording in self.recordings.items()}

    def entry(self) -> CatalogEntry:
        recordings = [(number, *recording) for number, recording in self.recordings.items()]
        return replace(super().entry(), recordings=recordings)

    def copy(self) -> "RecordingCatalog":
        copied = copy.copy(self)
        copied.recordings = dict(self.recordings)
        copied.numbers = dict(self.numbers)
        return copied

    def size_of(self, record: Record) -> int:
        return record.values.size // self.settings.channels

    def _advance_past_rows(self, record: Record) -> None:
        labels = record.texts.get(LABELS.name, ())
        dtype_bits = 1 << DTYPE_CODES[record.values.dtype]
        samples_per_row = record.values.shape[1] // self.settings.channels
        if len(labels) == 1:
            end = int.from_bytes(record.ids, "little") + samples_per_row
            self.note_chunk(end, labels[0], dtype_bits, any(record.times))
        else:
            ends = record.id_array() + samples_per_row
            times = np.frombuffer(record.times, np.int64)
            self._note_chunks(ends, labels.__getitem__, np.full(len(ends), dtype_bits), times, 0)

    def _note_chunks(
        self,
        ends: Array,
        label_of_row: Callable[[int], Any],
        dtype_bits: Array,
        log_times: Array,
        first_new_number: int,
    ) -> None:
        """Note many chunks, which are in ascending order, with one update per recording.

        A recording that is not in the catalog, and whose number is below `first_new_number`, has
        been deleted. Its chunks are ignored.
        """
        first_rows = np.flatnonzero(np.diff(ends >> OFFSET_BITS, prepend=-1))
        last_rows = np.append(first_rows[1:], len(ends)) - 1
        per_recording = zip(
            last_rows.tolist(),
            ends[last_rows].tolist(),
            np.bitwise_or.reduceat(dtype_bits, first_rows).tolist(),
            np.bitwise_or.reduceat(log_times, first_rows).tolist(),
            strict=True,
        )
        for last_row, end, all_dtype_bits, any_time in per_recording:
            number = end >> OFFSET_BITS
            if number >= first_new_number or number in self.recordings:
                self.note_chunk(end, label_of_row(last_row), all_dtype_bits, bool(any_time))

    def note_chunk(self, end: int, label: Any, dtype_bits: int, has_sample_times: bool) -> None:
        """Create or extend a recording, for a chunk that ends just before the id `end`.

        `dtype_bits` has the bit `1 << code` set for the code of each dtype that was appended.
        """
        number = end >> OFFSET_BITS
        name, rate = decode_label(label)
        old = self.recordings.get(number) or Recording(name)
        new = Recording(
            name,
            max(old.size, end & OFFSET_MASK),
            _common_dtype(old.dtype, dtype_bits),
            old.rate or rate,
            old.has_sample_times or has_sample_times,
            old.expired,
        )
        # No function is called between these assignments, so Ctrl-C cannot interrupt them halfway.
        self.recordings[number] = new
        self.numbers[name] = number
        if number >= self.next_id:
            self.next_id = number + 1

    def apply_tombstones(self, tombstones: Tombstones) -> None:
        """Note how far each recording has expired, and forget the deleted recordings."""
        for end in tombstones.expired_samples()[:, 1].tolist():
            number = end >> OFFSET_BITS
            old = self.recordings.get(number)
            if old and old.rate:
                self.recordings[number] = old._replace(expired=max(old.expired, end & OFFSET_MASK))
        for number in tombstones.dropped_recordings():
            if recording := self.recordings.get(number):
                # A newer recording may have taken the name, and must keep it.
                if self.numbers.get(recording.name) == number:
                    del self.numbers[recording.name]
                del self.recordings[number]

    def _replay_rows(self, rows: Array, tombstones: Tombstones, data: Array) -> tuple[Array, int]:
        rows = rows[np.argsort(rows["ids"])]
        sample_counts = rows["widths"].astype(np.int64) // self.settings.channels
        if len(rows):
            label_offsets = rows["label_at"]
            log_bytes = data.data

            def label_of_row(row: int) -> Any:
                return text_at(log_bytes, int(label_offsets[row]))

            dtype_bits = 1 << split_location(rows["locations"])[2]
            ends = rows["ids"] + sample_counts
            self._note_chunks(ends, label_of_row, dtype_bits, rows["times"], self.next_id)
        self.apply_tombstones(tombstones)
        numbers = rows["ids"] >> OFFSET_BITS
        deleted = [n for n in np.unique(numbers).tolist() if n not in self.recordings]
        return rows[~np.isin(numbers, deleted)], int(sample_counts.sum())

    def samples(self, runs: Sequence[LiveRun]) -> Samples | None:
        def describe(merged_extents: Array) -> list[list[Any]]:
            numbers = np.unique(merged_extents[:, 0] >> OFFSET_BITS).tolist()
            return [[number, *self.recordings[number]] for number in numbers]

        return extents.merge_samples(runs, describe)

    def view(self, runs: Sequence[LiveRun]) -> RecordingView:
        recordings = dict(self.recordings)
        numbers = dict(self.numbers)
        return RecordingView(
            self.settings, self.summarizer, runs, self.time_kind, {}, recordings, numbers
        )


@functools.cache
def _common_dtype(old_dtype: str, dtype_bits: int) -> str:
    """Return the dtype that holds the old dtype, if any, and each one that has its bit set."""
    dtypes = [dtype for code, dtype in enumerate(DTYPES) if dtype_bits >> code & 1]
    if old_dtype:
        dtypes.append(np.dtype(old_dtype))
    return np.result_type(*dtypes).str
