"""The memtable's buffer for recordings, which turns logged chunks into a run in memory.

In a log record, a chunk is one row. The row's id is the id of the chunk's first sample. Its values
are the samples in order, each with all its channels. If the row has a time, that is the time of
every sample in it.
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
from ..lsm.buffer import Buffer, OlderRuns
from ..storage.log import Store
from ..storage.record import Record
from ..storage.run import LiveRun, Run, samples_for_kernel
from ..storage.run_writer import Samples, pack_run, sorted_rows
from ..summary._summarizer import Summarizer
from . import extents
from .extents import NO_TIME


def convert_log_times(times: Array) -> Array:
    """Convert times to the form that a log stores, or back. The conversion is its own inverse.

    It flips the sign bit, so that a missing time is stored as 0, as in format version 1.
    """
    return np.asarray(times ^ NO_TIME)


class SampleBuffer(Buffer):
    """Makes runs that hold the samples of some chunks, and the windows that end in them."""

    @staticmethod
    def run_of(
        summarizer: Summarizer,
        record: Record,
        older: OlderRuns,
        stores: Sequence[Store],
        store: int = 0,
    ) -> Run:
        samples = record.values.reshape(-1, summarizer.shape.channels)
        ids = record.id_array()
        chunks = spans.of_counts(ids, np.full(len(ids), len(samples) // len(ids)))
        log_times = np.frombuffer(record.times, np.int64)
        return _make_run(summarizer, chunks, log_times, samples, older, stores)

    def run_of_logged(self, rows: Array, older: OlderRuns) -> Run:
        rows = rows[np.argsort(rows["ids"])]
        channels = self._summarizer.shape.channels
        samples = _read_values(rows, self._log.data).reshape(-1, channels)
        chunks = spans.of_counts(rows["ids"], rows["widths"].astype(np.int64) // channels)
        return _make_run(self._summarizer, chunks, rows["times"], samples, older, [self._log])


def _read_values(rows: Array, log_bytes: Array) -> Array:
    """Concatenate the values of LOGGED_ROW_DTYPE rows, in a dtype that can hold them all."""
    _, offsets, codes = split_location(rows["locations"])
    widths = rows["widths"].astype(np.int64)
    distinct_codes = np.unique(codes).tolist()
    values = np.empty(widths.sum(), np.result_type(*(DTYPES[code] for code in distinct_codes)))
    for code in distinct_codes:
        has_code = codes == code
        item_size = int(ITEM_SIZES[code])
        # Values in a log are not aligned, so this view has a value that starts at every byte.
        value_at_byte = windows_of(log_bytes, item_size).view(DTYPES[code])[:, 0]
        found = value_at_byte[spans.members(offsets[has_code], widths[has_code], item_size)]
        targets = np.repeat(has_code, widths) if len(distinct_codes) > 1 else slice(None)
        values[targets] = found
    return values


def _make_run(
    summarizer: Summarizer,
    chunks: Array,
    log_times: Array,
    values: Array,
    older: OlderRuns,
    stores: Sequence[Store],
) -> Run:
    """Make a run from chunks, which are given as ascending spans of ids with one log time each."""
    columns = {"samples": [values]}
    if log_times.any():
        columns["sample_times"] = [convert_log_times(log_times).repeat(chunks[:, 1] - chunks[:, 0])]
    samples = Samples(extents.pack(chunks), dict(columns))
    windows: Columns = {}
    if summarizer.settings["length"]:  # An index of any length has no windows.
        only_samples = LiveRun(pack_run({}, summarizer, summarizer.leaf_size, (), samples))
        windows = _summarize_new_windows(summarizer, [*older(), only_samples])
    return pack_run(windows, summarizer, summarizer.leaf_size, stores, samples)


def _summarize_new_windows(summarizer: Summarizer, runs: Sequence[LiveRun]) -> Columns:
    """Summarise the windows that end in the last run, and return them in key order.

    A window is included only if its offset is a multiple of the stride, and it touches no gap.
    """
    length = summarizer.shape.length
    stride = summarizer.settings["stride"]
    firsts, counts, _ = runs[-1].extents.T
    first_windows = extents.move_back(firsts, length - 1)
    first_windows += -(first_windows & OFFSET_MASK) % stride  # Round up to the stride.
    window_counts = np.maximum(0, (firsts + counts - length - first_windows) // stride + 1)
    ids = spans.members(first_windows, window_counts, stride)
    columns = summarizer.empty_columns(len(ids))
    flags = summarizer.kernels.summarize_windows(
        samples_for_kernel(runs), ids, columns, summarizer.threads
    )
    columns["ids"] = ids
    has_no_gap = np.frombuffer(flags, bool)
    if not has_no_gap.all():
        columns = {name: column[has_no_gap] for name, column in columns.items()}
    return sorted_rows(columns, summarizer)
