"""The memtable's buffer for recordings, and how chunks of them become a run.

A chunk is a row of a log record: the id of its first sample, then its samples one after another,
each with all its channels. The row's time, if it has one, is that of every sample in it.
"""

from collections.abc import Sequence

import numpy as np

from ..kernels import spans
from ..kernels.layout import (
    DTYPES,
    ITEM_SIZES,
    OFFSET_MASK,
    Array,
    Columns,
    split_location,
    windows_of,
)
from ..lsm.buffer import Buffer, Older
from ..storage.log import Store
from ..storage.record import Record
from ..storage.run import LiveRun, Run, samples_for_kernel
from ..storage.run_writer import Samples, pack_run, sorted_rows
from ..summary._summarizer import Summarizer
from . import strips
from .strips import NO_TIME


def toggled(times: Array) -> Array:
    """Between times and a log's form of them, in which 0 is no time, as in format version 1."""
    return np.asarray(times ^ NO_TIME)


class SampleBuffer(Buffer):
    @staticmethod
    def run_of(
        summarizer: Summarizer,
        record: Record,
        older: Older,
        stores: Sequence[Store],
        store: int = 0,
    ) -> Run:
        samples, ids = record.values.reshape(-1, summarizer.shape.channels), record.id_array()
        chunks = spans.of_counts(ids, np.full(len(ids), len(samples) // len(ids)))
        return _run(
            summarizer, chunks, np.frombuffer(record.times, np.int64), samples, older, stores
        )

    def run_of_logged(self, rows: Array, older: Older) -> Run:
        rows, channels = rows[np.argsort(rows["ids"])], self._summarizer.shape.channels
        samples = _values_of(rows, self._log.data).reshape(-1, channels)
        chunks = spans.of_counts(rows["ids"], rows["widths"].astype(np.int64) // channels)
        return _run(self._summarizer, chunks, rows["times"], samples, older, [self._log])


def _values_of(chunks: Array, data: Array) -> Array:
    """Those of LOGGED_ROW_DTYPE chunks, one after another."""
    _, offsets, codes = split_location(chunks["locations"])
    widths, present = chunks["widths"].astype(np.int64), np.unique(codes).tolist()
    values = np.empty(widths.sum(), np.result_type(*(DTYPES[code] for code in present)))
    for code in present:
        alike, size = codes == code, int(ITEM_SIZES[code])
        stored = windows_of(data, size).view(DTYPES[code])[:, 0]  # from every byte
        found = stored[spans.members(offsets[alike], widths[alike], size)]
        values[np.repeat(alike, widths) if len(present) > 1 else slice(None)] = found
    return values


def _run(
    summarizer: Summarizer,
    chunks: Array,
    times: Array,
    values: Array,
    older: Older,
    stores: Sequence[Store],
) -> Run:
    """`chunks` are ascending spans of ids, each with a time as a log has it."""
    columns = {"samples": [values]}
    if times.any():
        columns["sample_times"] = [toggled(times).repeat(chunks[:, 1] - chunks[:, 0])]
    samples, windows = Samples(strips.packed(chunks), dict(columns)), {}
    if summarizer.settings["length"]:
        alone = LiveRun(pack_run({}, summarizer, summarizer.leaf_size, (), samples))
        windows = _windows(summarizer, [*older(), alone])
    return pack_run(windows, summarizer, summarizer.leaf_size, stores, samples)


def _windows(summarizer: Summarizer, runs: Sequence[LiveRun]) -> Columns:
    """In key order, those that end in the last run, begin on the stride, and touch no gap."""
    length, stride = summarizer.shape.length, summarizer.settings["stride"]
    first, count, _ = runs[-1].strips.T
    begin = strips.earlier(first, length - 1)
    begin += -(begin & OFFSET_MASK) % stride
    ids = spans.members(
        begin, np.maximum(0, (first + count - length - begin) // stride + 1), stride
    )
    columns = summarizer.empty_columns(len(ids))
    found = summarizer.kernels.summarize_windows(
        samples_for_kernel(runs), ids, columns, summarizer.threads
    )
    columns["ids"], whole = ids, np.frombuffer(found, bool)
    return sorted_rows(
        columns if whole.all() else {n: c[whole] for n, c in columns.items()}, summarizer
    )
