"""The memtable's buffer for chunks of recordings."""

from collections.abc import Sequence

import numpy as np

from ..kernels.layout import OFFSET_BITS, OFFSET_MASK, Array
from ..lsm.buffer import Buffer
from ..storage.record import Record
from ..storage.run import LiveRun, Run
from ..storage.run_writer import Samples, pack_run, sorted_rows
from .strips import read_samples


class SampleBuffer(Buffer):
    def run_of(self, record: Record, older: Sequence[LiveRun], store: int = 0) -> Run:
        return self._windows([record], older)

    def _build(self, older: Sequence[LiveRun]) -> Run:
        return self._windows(self._waiting, older)

    def _windows(self, records: Sequence[Record], older: Sequence[LiveRun]) -> Run:
        length, runs = self._settings.length, [live.run for live in older]
        grown: dict[int, list[Record]] = {}
        for record in records:
            grown.setdefault(int(record.id_array()[0]) >> OFFSET_BITS, []).append(record)
        pieces: list[Array] = []
        strips, starts, ids, size = [], [], [], 0
        for _, chunks in sorted(grown.items()):
            new = int(chunks[0].id_array()[0])
            first = new - min(length - 1, new & OFFSET_MASK)
            strip = np.concatenate(
                [*read_samples(runs, first, new), *(c.values[0] for c in chunks)]
            )
            offsets = self._whole_windows(strip, first & OFFSET_MASK)
            pieces.append(strip)
            strips.append((first, len(strip), size))
            starts.append(size + offsets)
            ids.append(first + offsets)
            size += len(strip)
        samples = np.concatenate(pieces)
        columns = self._summarizer.of_windows(samples, np.concatenate(starts))
        rows = sorted_rows({"ids": np.concatenate(ids), **columns}, self._summarizer)
        held = Samples(np.array(strips, np.int64), samples.dtype, [samples])
        return pack_run(rows, self._summarizer, self._settings.leaf_size, (), held)

    def _whole_windows(self, strip: Array, offset: int) -> Array:
        """Where the windows start that are on the stride and touch no gap."""
        length, stride = self._settings.length, self._settings.stride
        starts = np.arange(-offset % stride, len(strip) - length + 1, stride)
        if len(gaps := np.flatnonzero(np.isnan(strip))):
            return np.asarray(
                starts[np.searchsorted(gaps, starts) == np.searchsorted(gaps, starts + length)]
            )
        return starts
