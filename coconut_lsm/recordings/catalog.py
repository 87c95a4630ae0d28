"""The catalog of an index of recordings: the name, size and dtype of each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..kernels.layout import DTYPES, OFFSET_BITS, OFFSET_MASK, Array, split_location
from ..lsm.catalog import Catalog
from ..lsm.marked_run import MarkedRun
from ..lsm.tombstones import Tombstones
from ..storage.manifest import CatalogEntry
from ..storage.record import Record, label_at
from ..storage.run import LiveRun, Run
from ..storage.run_writer import Samples
from ..storage.settings import Settings
from ..summary._summarizer import Summarizer
from . import strips
from .buffer import SampleBuffer
from .strips import Recording
from .view import RecordingView


def name_of(record: Record) -> str:
    assert record.labels and record.labels[0] is not None
    return _decoded(record.labels[0])


def _decoded(name: bytes) -> str:
    return name.decode("utf-8", "surrogatepass")


class RecordingCatalog(Catalog):
    """`next_id` is the next recording's number. No number is used twice."""

    kind, rows_stay_in_logs, most_memtable_rows = "recordings", False, 1 << 18
    buffer = SampleBuffer

    def __init__(self, settings: Settings, summarizer: Summarizer, stored: CatalogEntry) -> None:
        super().__init__(settings, summarizer, stored)
        self.recordings = {number: Recording(*rest) for number, *rest in stored.recordings}
        self.numbers = {recording.name: number for number, recording in self.recordings.items()}
        self._dropped_shares: WeakKeyDictionary[Run, tuple[int, float]] = WeakKeyDictionary()

    def entry(self) -> CatalogEntry:
        recordings = [[n, r.name, r.size, r.dtype] for n, r in self.recordings.items()]
        return replace(super().entry(), recordings=recordings)

    def size_of(self, record: Record) -> int:
        return record.values.size

    def _count_rows(self, record: Record) -> None:
        end = int.from_bytes(record.ids, "little") + record.values.size
        self._grow(end, name_of(record), [record.values.dtype])

    def _grow(self, end: int, name: str, dtypes: Sequence[np.dtype[Any]]) -> None:
        """`end` is the id after a recording's last sample."""
        number = end >> OFFSET_BITS
        old = self.recordings.get(number) or Recording(name, 0, dtypes[0].str)
        size, dtype = max(old.size, end & OFFSET_MASK), np.result_type(old.dtype, *dtypes)
        self.recordings[number] = Recording(name, size, dtype.str)
        self.numbers[name], self.next_id = number, max(self.next_id, number + 1)

    def bury(self, tombstones: Tombstones) -> None:
        for number in tombstones.dropped_recordings():
            recording = self.recordings.pop(number, None)
            if recording and self.numbers.get(recording.name) == number:  # or it has a new one
                del self.numbers[recording.name]

    def _replay_rows(self, rows: Array, tombstones: Tombstones, data: Array) -> tuple[Array, int]:
        rows, first_new = rows[np.argsort(rows["ids"])], self.next_id
        numbers = rows["ids"] >> OFFSET_BITS
        for chunks in np.split(rows, np.flatnonzero(np.diff(numbers, prepend=-1)))[1:]:
            end = int(chunks["ids"][-1]) + int(chunks["widths"][-1])
            # The manifest may know that a recording was deleted in a later log.
            if end >> OFFSET_BITS >= first_new or end >> OFFSET_BITS in self.recordings:
                name = label_at(data.data, int(chunks["label_at"][0]))
                codes = set(split_location(chunks["locations"])[2].tolist())
                self._grow(end, _decoded(name), [DTYPES[code] for code in codes])
        self.bury(tombstones)
        alive = [number for number in set(numbers.tolist()) if number in self.recordings]
        return rows[np.isin(numbers, alive)], int(rows["widths"].sum())

    def samples(self, runs: Sequence[Run]) -> Samples:
        return strips.joined(runs, self.recordings)

    def waste(self, marked: MarkedRun) -> float:
        """A deleted recording may have many samples here, and few windows."""
        run, drops = marked.run, self.next_id - len(self.recordings)
        if self._dropped_shares.get(run, (-1,))[0] != drops:
            firsts, counts, _ = run.strips.T
            gone = [number not in self.recordings for number in (firsts >> OFFSET_BITS).tolist()]
            self._dropped_shares[run] = drops, counts[gone].sum() / max(1, counts.sum())
        return max(self._dropped_shares[run][1], super().waste(marked))

    def view(self, runs: Sequence[LiveRun]) -> RecordingView:
        recordings = dict(self.recordings)
        return RecordingView(self.settings, self.summarizer, runs, recordings=recordings)
