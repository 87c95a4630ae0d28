"""The catalog of an index of recordings: the name, size and dtype of each."""

from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from ..kernels.layout import OFFSET_BITS, OFFSET_MASK
from ..lsm.catalog import Catalog
from ..lsm.tombstones import Tombstones
from ..storage.log import Store
from ..storage.manifest import CatalogEntry
from ..storage.record import Record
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
    return record.labels[0].decode("utf-8", "surrogatepass")


class RecordingCatalog(Catalog):
    """`next_id` is the next recording's number. No number is used twice."""

    kind, rows_stay_in_logs, most_memtable_rows = "recordings", False, 1 << 18

    def __init__(self, settings: Settings, summarizer: Summarizer, stored: CatalogEntry) -> None:
        super().__init__(settings, summarizer, stored)
        self.recordings = {number: Recording(*rest) for number, *rest in stored.recordings}
        self.numbers = {recording.name: number for number, recording in self.recordings.items()}
        self._dropped_shares: WeakKeyDictionary[Run, tuple[int, float]] = WeakKeyDictionary()

    def entry(self) -> CatalogEntry:
        recordings = [[n, r.name, r.size, r.dtype] for n, r in self.recordings.items()]
        return replace(super().entry(), recordings=recordings)

    def size_of(self, record: Record) -> int:
        """Replay can meet a chunk of a recording that the manifest already knows to be gone."""
        number = int.from_bytes(record.ids, "little") >> OFFSET_BITS
        return 0 if number < self.next_id and number not in self.recordings else record.values.size

    def _count_rows(self, record: Record) -> None:
        first = int.from_bytes(record.ids, "little")
        number, dtype = first >> OFFSET_BITS, record.values.dtype
        old = self.recordings.get(number) or Recording(name_of(record), 0, dtype.str)
        size = max(old.size, (first & OFFSET_MASK) + record.values.size)
        self.recordings[number] = Recording(old.name, size, np.result_type(old.dtype, dtype).str)
        self.numbers[old.name], self.next_id = number, max(self.next_id, number + 1)

    def bury(self, tombstones: Tombstones) -> None:
        for number in tombstones.dropped_recordings():
            if recording := self.recordings.pop(number, None):
                del self.numbers[recording.name]

    def new_buffer(self, stores: Sequence[Store]) -> SampleBuffer:
        return SampleBuffer(self.settings, self.summarizer, stores)

    def samples(self, runs: Sequence[Run]) -> Samples:
        return strips.joined(runs, self.recordings)

    def waste(self, live: LiveRun) -> float:
        """A deleted recording may have many samples here, and few windows."""
        run, drops = live.run, self.next_id - len(self.recordings)
        if self._dropped_shares.get(run, (-1,))[0] != drops:
            firsts, counts, _ = run.strips.T
            gone = [number not in self.recordings for number in (firsts >> OFFSET_BITS).tolist()]
            self._dropped_shares[run] = drops, counts[gone].sum() / max(1, counts.sum())
        return max(self._dropped_shares[run][1], super().waste(live))

    def view(self, runs: Sequence[LiveRun]) -> RecordingView:
        recordings = dict(self.recordings)
        return RecordingView(self.settings, self.summarizer, runs, recordings=recordings)
