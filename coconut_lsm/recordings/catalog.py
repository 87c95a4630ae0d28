"""The catalog of an index of recordings: the name, size, dtype and clock of each."""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..kernels.layout import DTYPE_CODES, DTYPES, OFFSET_BITS, OFFSET_MASK, Array, split_location
from ..lsm.catalog import Catalog
from ..lsm.tombstones import Tombstones
from ..storage.manifest import CatalogEntry
from ..storage.record import Record, label_at
from ..storage.run import LiveRun
from ..storage.run_writer import Samples
from ..storage.settings import Settings
from ..summary._summarizer import Summarizer
from . import strips
from .buffer import SampleBuffer
from .recording import Recording, from_label
from .view import RecordingView


class RecordingCatalog(Catalog):
    """`next_id` is the next recording's number. No number is used twice."""

    kind, rows_stay_in_logs, most_memtable_rows = "recordings", False, 1 << 18
    buffer = SampleBuffer

    def __init__(self, settings: Settings, summarizer: Summarizer, stored: CatalogEntry) -> None:
        super().__init__(settings, summarizer, stored)
        self.recordings = {number: Recording.stored(rest) for number, *rest in stored.recordings}
        self.numbers = {recording.name: number for number, recording in self.recordings.items()}

    def entry(self) -> CatalogEntry:
        recordings = [(number, *recording) for number, recording in self.recordings.items()]
        return replace(super().entry(), recordings=recordings)

    def copy(self) -> "RecordingCatalog":
        copied = copy.copy(self)
        copied.recordings, copied.numbers = dict(self.recordings), dict(self.numbers)
        return copied

    def size_of(self, record: Record) -> int:
        return record.values.size // self.settings.channels

    def _count_rows(self, record: Record) -> None:
        labels, kinds = record.labels or (), 1 << DTYPE_CODES[record.values.dtype]
        count = record.values.shape[1] // self.settings.channels
        if len(labels) == 1:
            end = int.from_bytes(record.ids, "little") + count
            self.grow(end, labels[0], kinds, any(record.times))
        else:
            ends, times = record.id_array() + count, np.frombuffer(record.times, np.int64)
            self._grow_all(ends, labels.__getitem__, np.full(len(ends), kinds), times, 0)

    def _grow_all(
        self, ends: Array, label: Callable[[int], Any], kinds: Array, times: Array, first_new: int
    ) -> None:
        """For ascending chunks. An unknown recording below `first_new` has been deleted."""
        firsts = np.flatnonzero(np.diff(ends >> OFFSET_BITS, prepend=-1))
        lasts = np.append(firsts[1:], len(ends)) - 1
        merged = (np.bitwise_or.reduceat(column, firsts).tolist() for column in (kinds, times))
        for last, end, dtypes, dated in zip(
            lasts.tolist(), ends[lasts].tolist(), *merged, strict=True
        ):
            if end >> OFFSET_BITS >= first_new or end >> OFFSET_BITS in self.recordings:
                self.grow(end, label(last), dtypes, bool(dated))

    def grow(self, end: int, label: Any, kinds: int, dated: bool) -> None:
        """Note a chunk that ends before the id `end`. `kinds` has a bit for each dtype's code."""
        number, (name, rate) = end >> OFFSET_BITS, from_label(label)
        old = self.recordings.get(number) or Recording(name)
        size, dtype = max(old.size, end & OFFSET_MASK), _widened(old.dtype, kinds)
        new = Recording(name, size, dtype, old.rate or rate, old.dated or dated, old.expired)
        # Nothing is called between these, so Ctrl-C cannot part them.
        self.recordings[number], self.numbers[name] = new, number
        if number >= self.next_id:
            self.next_id = number + 1

    def apply_tombstones(self, tombstones: Tombstones) -> None:
        for end in tombstones.expired_samples()[:, 1].tolist():
            if (old := self.recordings.get(number := end >> OFFSET_BITS)) and old.rate:
                self.recordings[number] = old._replace(expired=max(old.expired, end & OFFSET_MASK))
        for number in tombstones.dropped_recordings():
            if recording := self.recordings.get(number):
                if self.numbers.get(recording.name) == number:  # or its name has been used again
                    del self.numbers[recording.name]
                del self.recordings[number]

    def _replay_rows(self, rows: Array, tombstones: Tombstones, data: Array) -> tuple[Array, int]:
        rows = rows[np.argsort(rows["ids"])]
        counts = rows["widths"].astype(np.int64) // self.settings.channels
        if len(rows):
            places, view = rows["label_at"], data.data
            kinds = 1 << split_location(rows["locations"])[2]
            ends, times = rows["ids"] + counts, rows["times"]
            self._grow_all(
                ends, lambda row: label_at(view, int(places[row])), kinds, times, self.next_id
            )
        self.apply_tombstones(tombstones)
        numbers = rows["ids"] >> OFFSET_BITS
        gone = [number for number in np.unique(numbers).tolist() if number not in self.recordings]
        return rows[~np.isin(numbers, gone)], int(counts.sum())

    def samples(self, runs: Sequence[LiveRun]) -> Samples | None:
        def describe(stored_strips: Array) -> list[list[Any]]:
            numbers = np.unique(stored_strips[:, 0] >> OFFSET_BITS).tolist()
            return [[number, *self.recordings[number]] for number in numbers]

        return strips.joined(runs, describe)

    def view(self, runs: Sequence[LiveRun]) -> RecordingView:
        known = dict(self.recordings), dict(self.numbers)
        return RecordingView(self.settings, self.summarizer, runs, self.clock, {}, *known)


@functools.cache
def _widened(dtype: str, kinds: int) -> str:
    dtypes = [each for code, each in enumerate(DTYPES) if kinds >> code & 1]
    return np.result_type(*dtypes, *filter(None, [dtype])).str
