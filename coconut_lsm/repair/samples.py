"""What can be saved of an index of recordings."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import inputs
from ..kernels.layout import OFFSET_BITS, OFFSET_MASK, PAGE, Array
from ..lsm.tombstones import Tombstones
from ..lsm.writer import Writer
from ..recordings import updates
from ..recordings.catalog import RecordingCatalog
from ..storage.manifest import CatalogEntry
from ..storage.run import SCAN_ROWS
from .salvage import DamagedIndex


class SampleRescue:
    """Every intact stretch of every recording, from the runs and the newest logs."""

    kind = RecordingCatalog

    def __init__(self, damaged: DamagedIndex, report: dict[str, Any]) -> None:
        self._report, self.catalog = report, CatalogEntry()
        known = damaged.manifest.catalog.recordings
        self._names = {number: name for number, name, _, _ in known}
        self._sizes = {number: size for number, _, size, _ in known}
        self._dtypes = {number: dtype for number, _, _, dtype in known}
        self._first_new = damaged.manifest.catalog.next_id
        self._stretches: dict[int, list[tuple[int, Array]]] = {}
        for stored in damaged.runs:
            description = stored.entry.description
            for (first, count, start), name in zip(
                description.strips, description.names, strict=True
            ):
                if self._saw(first, count, name, description.columns["samples"][1]) and stored.run:
                    samples = stored.run.columns["samples"][start : start + count]
                    at = description.columns["samples"][0] + start * samples.itemsize
                    for low, high in _between(stored.bad_pages, at, samples):
                        self._keep(first + low, samples[low:high])
        for record, intact in (found for log in damaged.newest for found in damaged.records(log)):
            for number in Tombstones(record.tombstones).dropped_recordings():
                self._names.pop(number, None)
            if record.labels and record.labels[0]:
                first, name = (
                    int(record.id_array()[0]),
                    record.labels[0].decode("utf-8", "surrogatepass"),
                )
                if self._saw(first, record.values.size, name, record.values.dtype) and intact.all():
                    self._keep(first, record.values[0])
        self.exact = not damaged.unreadable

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
        written = updates.append_all(writer, chunks)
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
