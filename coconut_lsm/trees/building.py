"""Writing a static tree's run: the same steps for a new tree and for a batch added to one."""

import functools
import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from xxhash import xxh64

from ..bulk.budget import Budget
from ..bulk.external_sort import ExternalSort
from ..kernels.layout import Columns, set_bits
from ..series.sources import Rows, counted
from ..storage.fences import Cut, Fences, RunKeys
from ..storage.folder import Folder
from ..storage.log import Log, LogSeries, Store
from ..storage.record import Record, row_columns
from ..storage.run import LiveRun, Run
from ..storage.run_writer import write_run
from ..storage.settings import Settings
from ..summary._summarizer import Summarizer
from . import leaves
from .raw_file import RawFile

_SMALL_LOG = 1 << 20


def write_tree(
    folder: Folder,
    settings: Settings,
    summarizer: Summarizer,
    budget: Budget,
    records: Iterable[Record],
    old: Run | None = None,
    raw: RawFile | None = None,
) -> Run:
    """A run of the `old` rows and the records'. With `raw`, the records are that file's rows."""
    stores: list[Store] = list(old.stores) if old else [raw] if raw else []
    kept = [LiveRun(old)] if old else []
    if old and old.logs and (last := old.logs[-1]).size < _SMALL_LOG:
        # Its rows are added again with the batch, or every small batch would leave a file.
        stores.remove(last)
        kept, records = [_before(last, old)], itertools.chain(_joined(last, summarizer), records)
    known = sum(live.rows for live in kept)
    digest, offset = xxh64(), raw.entry["offset"] if raw else 0
    with (
        LogSeries(folder, settings, stores) as logs,
        ExternalSort(folder, summarizer, budget, stores) as sort,
    ):
        for record in records:
            count = len(record.values)
            record.sequence, record.labels = known + sort.rows, None
            record.ids, record.times = counted(record.sequence, count), bytes(8 * count)
            columns: Columns = {"ids": record.id_array(), **summarizer.of_series(record.values)}
            if not summarizer.materialized:
                if raw:
                    record.values_at, offset = offset, offset + record.values.nbytes
                    digest.update(record.checks)
                placed = row_columns([record], 0 if raw else logs.append(record))
                columns |= {"locations": placed["locations"], "checks": placed["checks"]}
            sort.add(columns)
        logs.finish()
        if raw:
            raw.entry["digest"] = digest.hexdigest()
            raw.confirm(summarizer)
        chunks, cut = sort.sorted(*kept), _cut(settings, old)
        return write_run(folder.new_file("run"), chunks, known + sort.rows, summarizer, cut, stores)


def _before(log: Log, run: Run) -> LiveRun:
    """The run less the rows of its last log. In a tree, a row's id is its sequence number."""
    first, dead = log.contents.first_sequence, LiveRun(run).no_bits()
    for at, ids in run.scan("ids"):
        set_bits(dead, at + np.flatnonzero(ids >= first))
    return LiveRun(run, dead, run.rows - first)


def _joined(log: Log, summarizer: Summarizer) -> Iterator[Record]:
    """The log's rows in as few records as their dtypes allow."""
    batches = (record.values for record in log.records(summarizer))
    for _, alike in itertools.groupby(batches, lambda values: values.dtype):
        yield Rows(np.concatenate(list(alike))).record(summarizer)


def _cut(settings: Settings, old: Run | None) -> Cut:
    size = settings.leaf_size
    if settings.kind == "trie":
        return functools.partial(leaves.by_prefix, leaf_size=size)
    if not old or not old.rows:
        return functools.partial(leaves.packed, leaf_size=size, fill_factor=settings.fill_factor)
    return functools.partial(
        leaves.regrown,
        leaf_size=size,
        fences=Fences(np.array(old.read("leaf_starts")[:-1]), old.read("fences")),
        old=RunKeys(old.read("codes"), old.rows, old.summarizer.key),
    )
