"""Recall against time for `leaves=`, beside a graph index."""

from . import sized, workloads
from .ours import Ours
from .peers import Hnsw
from .race import OURS, Entry, ours, race

LEAVES = (1, 4, 16, 64, 256)
EF_SEARCH = (16, 32, 64, 128, 256)


def test_recall_against_time(sheet, start):
    rows = sized(100_000, 1000)
    workload, index = workloads.load("ecg", rows), start(Ours)
    group = f"ecg, {rows:,} rows"
    sheet.seconds(f"{group}, build", OURS, [index.call(Ours.stream, workload).result])
    entries = [ours(index, f"{OURS}, exact")]
    entries += [ours(index, f"{OURS}, leaves={count}", leaves=count) for count in LEAVES]
    if sheet.has(Hnsw):
        graph = start(Hnsw)
        sheet.seconds(f"{group}, build", Hnsw.title, [graph.call(Hnsw.build, workload).result])
        entries += [
            Entry(f"{Hnsw.title}, efSearch={ef}", graph, options={"efSearch": ef})
            for ef in EF_SEARCH
        ]
    race(sheet, f"{group}, approximate", entries, workload)
