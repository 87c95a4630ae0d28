"""Searches after a change: in the kind of data, and in the files that hold it."""

import numpy as np
import pytest

from . import sized, workloads
from .ours import Ours
from .race import OURS, ours, race
from .workloads import BATCH, K, pieces

HALF = sized(500_000, 1000)
FIRST = 20


def stream_halves(contender, names):
    contender.open()
    for name in names:
        for batch in pieces(contender.source(workloads.load(name), HALF), BATCH):
            contender.add(batch)
    contender.settle()


def kth_distances(contender, queries):
    return contender.index.search(queries, K).distances


def test_a_stream_that_turns_from_ecg_to_band(sheet, start):
    queries, entries = workloads.queries("band"), []
    for names in (["ecg", "band"], ["ecg"], ["band"]):
        entries.append(ours(process := start(Ours), " then ".join(names)))
        process.call(stream_halves, names)
    whole, *halves = (entry.process.call(kth_distances, queries).result for entry in entries)
    assert np.array_equal(whole, np.sort(np.hstack(halves))[:, :K])
    race(sheet, "band queries", entries, queries, recall=lambda ids: 1)  # as was just checked
    ratio = entries[0].seconds.sum() / sum(entry.seconds.sum() for entry in entries[1:])
    sheet.figure("one stream, against its halves apart", ratio, "times as long", "at most 1.5")


def after_load(contender, workload):
    contender.open()
    contender.index.load(contender.source(workload))
    return first_and_again(contender, workload.queries[:FIRST])


def after_merge(contender, workload):
    contender.add(workload.rows[:BATCH])
    contender.index.compact()
    return first_and_again(contender, workload.queries[FIRST : 2 * FIRST])


def after_opening(contender, workload):
    contender.close()
    contender.open()
    return first_and_again(contender, workload.queries[:FIRST])


def first_and_again(contender, queries):
    first, *again = (contender.answer(queries, K)[0].mean() for _ in range(6))
    return first, np.median(again)


@pytest.mark.parametrize("name", sized(("walk", "ecg", "band"), ("walk",)))
def test_the_first_queries(sheet, start, name):
    workload, process = workloads.load(name), start(Ours)
    events = {"a load": after_load, "a merge": after_merge, "opening": after_opening}
    for event, measure in events.items():
        first, again = process.call(measure, workload).result
        group = f"{name}, the first {FIRST} queries after {event}"
        sheet.line(group, OURS, [first])
        target = None if measure is after_opening else "at most 2"
        sheet.figure(group, first / again, "times as long as the same again", target)
