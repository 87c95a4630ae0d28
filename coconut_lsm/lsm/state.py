"""What an open index holds now: its runs, its memtables and its counters."""

import struct
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..clock import Clock
from ..kernels.layout import HIGHEST, OFFSET_BITS, OFFSET_MASK, Array
from ..search.view import View
from ..storage import strips
from ..storage.log import Log
from ..storage.merge import concatenate, merge
from ..storage.record import DROPPED, Record
from ..storage.run import LiveRun, Run
from ..storage.run_writer import Samples, pack_run
from ..storage.settings import Settings
from ..storage.strips import Recording
from ..summary._summarizer import Summarizer
from . import kills
from .buffers import Buffer, SampleBuffer, SeriesBuffer

BUFFER_ROWS = 1024
BUFFER_POINTS = 1 << 19
SMALL_SLAB = 8192  # rows
MOST_SMALL_SLABS = 5
_SAMPLES_A_ROW = 8  # that take as much memory as one
_ID = struct.Struct("<q")


class Memtable:
    """The rows of one log: sorted runs in memory, called slabs, and a buffer for small writes."""

    def __init__(self, log: Log, buffer: Buffer) -> None:
        self.log, self.buffer = log, buffer
        self.slabs: list[LiveRun] = []
        self.size = 0  # rows or samples, dead ones included, and kills
        self.frozen = self.flushed = False


class State:
    """Changed only under `lock`, which is never held across I/O. Searches work on a View."""

    def __init__(self, settings: Settings, summarizer: Summarizer, stored: dict[str, Any]) -> None:
        self.settings, self.summarizer = settings, summarizer
        self.lock = threading.RLock()
        self.changed = threading.Condition(self.lock)
        self.runs: list[LiveRun] = []  # both from oldest to newest
        self.memtables: list[Memtable] = []
        self.adopt(stored)
        self.journals: list[list[Array]] = []  # the kills since each running merge began
        self.windowed = settings.kind == "recordings"
        self._buffer = SampleBuffer if self.windowed else SeriesBuffer
        self._buffered = min(
            BUFFER_ROWS, BUFFER_ROWS if self.windowed else BUFFER_POINTS // settings.length
        )
        self.size_of = self._buffer.size_of
        self._view: View | None = None

    def adopt(self, stored: dict[str, Any]) -> None:
        self.next_id: int = stored.get("next_id", 0)  # or the next recording's number
        self.next_sequence: int = stored.get("next_sequence", 0)
        self.clock = Clock(stored.get("clock", 0))
        self.recordings = {
            number: Recording(*rest) for number, *rest in stored.get("recordings", ())
        }
        self.numbers = {recording.name: number for number, recording in self.recordings.items()}

    def counters(self) -> dict[str, Any]:
        """What the manifest keeps, for `adopt`."""
        return {
            "next_id": self.next_id,
            "next_sequence": self.next_sequence,
            "clock": int(self.clock),
            "recordings": [[n, r.name, r.size, r.dtype] for n, r in self.recordings.items()],
        }

    def view(self) -> View:
        if (view := self._view) is None:
            with self.lock:
                if (view := self._view) is None:
                    runs, recordings = self.all_runs(), dict(self.recordings)
                    view = self._view = View(
                        self.settings, self.summarizer, runs, self.clock, recordings
                    )
        return view

    def all_runs(self, holding: Array | None = None) -> list[LiveRun]:
        """With `holding`, a buffer that has none of those ids is left out, and so not sorted."""
        with self.lock:
            runs = list(self.runs)
            for memtable in self.memtables:
                runs += memtable.slabs
                if memtable.buffer.size and (holding is None or memtable.buffer.may_hold(holding)):
                    runs.append(memtable.buffer.run(runs))
            return runs

    def new_buffer(self, log: Log | None) -> Buffer:
        return self._buffer(self.settings, self.summarizer, [log] if log else [])

    def samples(self, runs: Sequence[Run], recordings: dict[int, Recording]) -> Samples | None:
        return strips.joined(runs, recordings) if self.windowed else None

    def start_memtable(self, log: Log) -> None:
        with self.lock:
            self.memtables.append(Memtable(log, self.new_buffer(log)))

    def freeze(self) -> None:
        with self.lock:
            self._seal_buffer()
            self.memtables[-1].frozen = True
            self.changed.notify_all()

    def apply(self, record: Record, slab: Run | None = None) -> None:
        """Take in a record of the newest log, and its slab if that is made. For the writer only."""
        memtable, size = self.memtables[-1], self.size_of(record)
        before = len(memtable.slabs)
        if size and self.windowed and self._was_deleted(record):
            size = 0
        if not slab and 4 * size > self._buffered:
            slab = memtable.buffer.whole(record, self.all_runs() if self.windowed else ())
        with self.lock:
            self._view = None
            if len(record.kills):
                self.kill(record.kills)
            if slab or memtable.buffer.size + size > self._buffered:
                self._seal_buffer()
            if slab:
                memtable.slabs.append(LiveRun(slab))
                memtable.size += self._repeated(slab) // _SAMPLES_A_ROW
            elif size:
                memtable.buffer.add(record, size)
            memtable.size += size + len(record.kills)
            self.count(record, size)
        if len(memtable.slabs) > before:
            self._tidy(memtable)

    def apply_single(self, record: bytes, offset: int, dtype: np.dtype[Any]) -> None:
        """`apply` for a record from `encode_single`, which has the next id and sequence number."""
        memtable = self.memtables[-1]
        if memtable.buffer.size >= self._buffered:
            with self.lock:
                self._seal_buffer()
            self._tidy(memtable)
        buffer = memtable.buffer
        assert isinstance(buffer, SeriesBuffer)
        with self.lock:
            self._view = None
            buffer.add_single(record, offset, dtype, self.next_id)
            memtable.size += 1
            self.next_id += 1
            self.next_sequence += 1

    def count(self, record: Record, size: int) -> None:
        """Advance the counters. A replayed record may be older than they are."""
        if (after := record.next_sequence()) > self.next_sequence:
            self.next_sequence = after
        self.clock = self.clock or record.clock
        if size and self.windowed:
            self._note_chunk(record)
        elif size:
            highest = _ID.unpack(record.ids)[0] if size == 1 else int(record.id_array().max())
            if highest >= self.next_id:
                self.next_id = highest + 1

    def kill(self, dead: Array) -> None:
        """Needs the lock."""
        self._view = None
        # A buffer has no dead rows: one that may hold a victim becomes a slab first.
        if self.memtables and (
            dead[:, 1].min() < 0 or self.memtables[-1].buffer.may_hold(dead[:, 0])
        ):
            self._seal_buffer()
        self.runs = [kills.applied(live, dead) for live in self.runs]
        for memtable in self.memtables:
            memtable.slabs = [kills.applied(live, dead) for live in memtable.slabs]
        for journal in self.journals:
            journal.append(dead)
        for number in dead[dead[:, 1] == DROPPED, 0].tolist():
            if recording := self.recordings.pop(number, None):
                del self.numbers[recording.name]
        self.changed.notify_all()

    def replace(self, old: Sequence[Run], new: Sequence[LiveRun]) -> None:
        """Put runs in place of neighbours, or after all others. Needs the lock."""
        start = [live.run for live in self.runs].index(old[0]) if old else len(self.runs)
        self.runs = [*self.runs[:start], *new, *self.runs[start + len(old) :]]
        self._view = None
        self.changed.notify_all()

    def logs(self) -> Iterator[Log]:
        for live in self.runs:
            yield from live.run.logs
        yield from (memtable.log for memtable in self.memtables)

    def _was_deleted(self, record: Record) -> bool:
        """Replay can meet a chunk of a recording that the manifest already knows to be gone."""
        number = int(record.id_array()[0]) >> OFFSET_BITS
        return number < self.next_id and number not in self.recordings

    def _note_chunk(self, record: Record) -> None:
        first = int(record.id_array()[0])
        number = first >> OFFSET_BITS
        recording = grown(self.recordings.get(number), record, first & OFFSET_MASK)
        self.recordings[number], self.numbers[recording.name] = recording, number
        self.next_id = max(self.next_id, number + 1)

    def _seal_buffer(self) -> None:
        memtable = self.memtables[-1]
        if memtable.buffer.size:
            slabs = [*memtable.slabs, self.all_runs()[-1]]
            memtable.size += self._repeated(slabs[-1].run) // _SAMPLES_A_ROW
            memtable.slabs, memtable.buffer = slabs, self.new_buffer(memtable.log)

    def _repeated(self, slab: Run) -> int:
        """The samples that a slab holds again, before each recording's new ones, at most."""
        return int(np.minimum(slab.strips[:, 1], self.settings.length - 1).sum())

    def _tidy(self, memtable: Memtable) -> None:
        """Merge the small slabs at the end. Only the writer changes slabs: no lock is needed."""
        slabs = memtable.slabs
        if len(slabs) <= MOST_SMALL_SLABS or any(
            slab.run.weight - self._repeated(slab.run) >= SMALL_SLAB
            for slab in slabs[-1 - MOST_SMALL_SLABS :]
        ):
            return
        start = len(slabs) - 1 - MOST_SMALL_SLABS
        chunks = list(merge(slabs[start:], [memtable.log], HIGHEST >> 24))
        samples = self.samples([slab.run for slab in slabs[start:]], self.recordings)
        stores = [] if self.windowed else [memtable.log]
        run = pack_run(
            concatenate(chunks), self.summarizer, self.settings.leaf_size, stores, samples
        )
        with self.lock:
            memtable.slabs, self._view = [*slabs[:start], LiveRun(run)], None


def grown(recording: Recording | None, record: Record, offset: int) -> Recording:
    """A recording once it has the record's chunk at `offset`."""
    size, dtype = offset + record.values.size, record.values.dtype
    if recording:
        return Recording(
            recording.name, max(recording.size, size), np.result_type(recording.dtype, dtype).str
        )
    assert record.labels and record.labels[0] is not None
    return Recording(record.labels[0].decode("utf-8", "surrogatepass"), size, dtype.str)
