"""Writes the run of a static tree. Building a tree and adding to one take the same steps."""

import functools
import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from xxhash import xxh64

from ..bulk.budget import Budget
from ..bulk.external_sort import ExternalSort
from ..kernels.layout import Columns, set_bits
from ..series.rows import Rows, consecutive_ids
from ..storage.fences import Cut, Fences, RunKeys
from ..storage.folder import Folder
from ..storage.log import Log, Store
from ..storage.log_writer import RollingLogWriter
from ..storage.record import Record, row_columns
from ..storage.run import LiveRun, Run
from ..storage.run_writer import write_run
from ..storage.settings import Settings
from ..summary._summarizer import Summarizer
from . import leaves
from .raw_file import RawFile

_SMALL_LOG_BYTES = 1 << 20


def write_tree(
    folder: Folder,
    settings: Settings,
    summarizer: Summarizer,
    budget: Budget,
    records: Iterable[Record],
    old: Run | None = None,
    raw: RawFile | None = None,
) -> Run:
    """Write a run that holds the rows of the `old` run, followed by those of the records.

    If `raw` is given, the records must be the rows of that file. The run then points into the file,
    and the series are not copied.
    """
    stores: list[Store] = []
    kept: list[LiveRun] = []
    if old:
        stores = list(old.stores)
        kept = [LiveRun(old)]
    elif raw:
        stores = [raw]
    if old and old.logs and old.logs[-1].size < _SMALL_LOG_BYTES:
        # A small log is rewritten together with the batch. Otherwise every small batch would leave
        # one more file.
        small_log = old.logs[-1]
        stores.remove(small_log)
        kept = [_without_last_log(old, small_log)]
        records = itertools.chain(_coalesced_records(small_log, summarizer), records)
    kept_rows = sum(live.rows for live in kept)
    raw_digest = xxh64()
    raw_offset = raw.entry["offset"] if raw else 0
    with (
        RollingLogWriter(folder, settings, stores) as logs,
        ExternalSort(folder, summarizer, budget, stores) as sort,
    ):
        for record in records:
            count = len(record.values)
            record.sequence = kept_rows + sort.rows
            record.texts = {}
            record.ids = consecutive_ids(record.sequence, count)
            record.times = bytes(8 * count)
            columns: Columns = {"ids": record.id_array(), **summarizer.of_series(record.values)}
            if not summarizer.materialized:
                if raw:
                    record.values_at = raw_offset
                    raw_offset += record.values.nbytes
                    raw_digest.update(record.checks)
                store_number = 0 if raw else logs.append(record)
                placed = row_columns([record], store_number)
                columns |= {"locations": placed["locations"], "checks": placed["checks"]}
            sort.add(columns)
        logs.finish()
        if raw:
            raw.entry["digest"] = raw_digest.hexdigest()
            raw.confirm(summarizer)
        chunks = sort.sorted(*kept)
        cut = _choose_cut(settings, old)
        total_rows = kept_rows + sort.rows
        return write_run(folder.new_file("run"), chunks, total_rows, summarizer, cut, stores)


def _without_last_log(run: Run, log: Log) -> LiveRun:
    """Return the run, with the rows that are stored in its last log marked as dead."""
    first_id = log.contents.first_sequence  # In a tree, a row's id is its sequence number.
    dead = LiveRun(run).empty_bitmap()
    for start, ids in run.scan("ids"):
        set_bits(dead, start + np.flatnonzero(ids >= first_id))
    return LiveRun(run, dead, run.rows - first_id)


def _coalesced_records(log: Log, summarizer: Summarizer) -> Iterator[Record]:
    """Yield the rows of a log in as few records as their dtypes allow."""
    batches = (record.values for record in log.records(summarizer))
    for _, same_dtype in itertools.groupby(batches, lambda values: values.dtype):
        yield Rows(np.concatenate(list(same_dtype)), {}).record(summarizer)


def _choose_cut(settings: Settings, old: Run | None) -> Cut:
    """Return the function that cuts the rows of the new run into leaves."""
    size = settings.leaf_size
    if settings.kind == "trie":
        return functools.partial(leaves.by_prefix, leaf_size=size)
    if not old or not old.rows:
        return functools.partial(leaves.by_count, leaf_size=size, fill_factor=settings.fill_factor)
    return functools.partial(
        leaves.by_old_leaves,
        leaf_size=size,
        old_fences=Fences(np.array(old.read("leaf_starts")[:-1]), old.read("fences")),
        old_keys=RunKeys(old.read("codes"), old.rows, old.summarizer.key),
    )
