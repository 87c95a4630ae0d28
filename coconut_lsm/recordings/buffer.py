"""The memtable's buffer for chunks of recordings."""

from collections.abc import Sequence

import numpy as np

from ..kernels.layout import (
    DTYPES,
    ITEM_SIZES,
    OFFSET_BITS,
    OFFSET_MASK,
    Array,
    split_location,
    windows_of,
)
from ..lsm.buffer import Buffer, Older
from ..storage.log import Store
from ..storage.record import Record
from ..storage.run import Run
from ..storage.run_writer import Samples, pack_run, sorted_rows
from ..summary._summarizer import Summarizer
from .strips import read_samples


class SampleBuffer(Buffer):
    @staticmethod
    def run_of(
        summarizer: Summarizer,
        record: Record,
        older: Older,
        stores: Sequence[Store],
        store: int = 0,
    ) -> Run:
        return _windows(summarizer, [(int(record.id_array()[0]), record.values[0])], older, stores)

    def run_of_logged(self, rows: Array, older: Older) -> Run:
        rows = rows[np.argsort(rows["ids"])]
        samples, widths = _samples_of(rows, self._log.data), rows["widths"].astype(np.int64)
        firsts = np.flatnonzero(np.diff(rows["ids"] >> OFFSET_BITS, prepend=-1))
        each = np.split(samples, (np.cumsum(widths) - widths)[firsts[1:]])
        grown = list(zip(rows["ids"][firsts].tolist(), each, strict=True))
        return _windows(self._summarizer, grown, older, [self._log])


def _samples_of(chunks: Array, data: Array) -> Array:
    """The samples of LOGGED chunks, one after another."""
    widths, (_, offsets, codes) = (
        chunks["widths"].astype(np.int64),
        split_location(chunks["locations"]),
    )
    within = np.arange(widths.sum()) - np.repeat(np.cumsum(widths) - widths, widths)
    kinds, present = np.repeat(codes, widths), np.unique(codes).tolist()
    places = np.repeat(offsets, widths) + within * ITEM_SIZES[kinds]
    samples = np.empty(len(places), np.result_type(*(DTYPES[code] for code in present)))
    for code in present:
        found = windows_of(data, DTYPES[code].itemsize)[places[kinds == code]]
        samples[kinds == code] = found.view(DTYPES[code])[:, 0]
    return samples


def _windows(
    summarizer: Summarizer, grown: list[tuple[int, Array]], older: Older, stores: Sequence[Store]
) -> Run:
    """`grown` has, in order, each recording's first new id and its new samples."""
    length, runs = summarizer.shape.length, older()
    pieces, strips, starts, ids, size = [], [], [], [], 0
    for new, chunk in grown:
        first = new - min(length - 1, new & OFFSET_MASK)
        strip = np.concatenate([*read_samples(runs, first, new), chunk])
        offsets = _whole_windows(strip, first & OFFSET_MASK, length, summarizer.settings["stride"])
        pieces.append(strip)
        strips.append((first, len(strip), size))
        starts.append(size + offsets)
        ids.append(first + offsets)
        size += len(strip)
    samples = np.concatenate(pieces)
    columns = summarizer.of_windows(samples, np.concatenate(starts))
    rows = sorted_rows({"ids": np.concatenate(ids), **columns}, summarizer)
    held = Samples(np.array(strips, np.int64), samples.dtype, [samples])
    return pack_run(rows, summarizer, summarizer.leaf_size, stores, held)


def _whole_windows(strip: Array, offset: int, length: int, stride: int) -> Array:
    """Where the windows start that are on the stride and touch no gap."""
    starts = np.arange(-offset % stride, len(strip) - length + 1, stride)
    if len(gaps := np.flatnonzero(np.isnan(strip))):
        return np.asarray(
            starts[np.searchsorted(gaps, starts) == np.searchsorted(gaps, starts + length)]
        )
    return starts
