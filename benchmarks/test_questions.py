"""Time windows and DTW."""

import numpy as np
import pytest

from . import sized, truth
from .peers import Messi
from .race import Entry, ours, race
from .workloads import BATCH

RADIUS = 13


def test_the_newest_hundredth(sheet, streamed):
    index = streamed("walk")
    workload, rows = index.workload, len(index.workload.rows)
    first = rows - max(BATCH, rows // 100)  # whole batches, as a batch has one time of arrival
    right = truth.nearest(workload, first)

    def recall(ids):
        return truth.recall(truth.distances(workload, np.where(ids >= first, ids, -1)), right)

    since = index.process.call(arrival, workload.queries[0], first).result
    whole = ours(index.process, "unfiltered")
    newest = [
        ours(index.process, "last=", last=rows - first),
        ours(index.process, "since=", since=since),
    ]
    for entry in newest:
        entry.judge = recall
    race(sheet, "walk, newest 1%", [whole, *newest], workload)
    for entry in newest:
        share = whole.times_as_fast_as(entry)
        measure = f"walk, newest 1% by {entry.title}, against unfiltered"
        sheet.figure(measure, share, "times as long", "at most 0.2")


def arrival(contender, series, id_):
    return contender.index.search(series, among=[id_]).times[0]


def test_dtw(sheet, start, streamed):
    pytest.importorskip("numba", reason="the brute force for DTW needs Numba")
    index, count = streamed("ecg"), sized(10, 3)
    workload = index.workload
    right = truth.nearest_warped(workload, count, RADIUS)

    def recall(ids):
        return truth.recall(truth.warped_distances(workload, ids[:, 0], RADIUS), right)

    us, peers = ours(index.process, queries=count, dtw=RADIUS), []
    if sheet.has(Messi):
        peers.append(Entry(Messi.title, start(Messi, dtw=RADIUS), count, slow=True))
        peers[0].process.call(Messi.build, workload)
    group = f"ecg, DTW of radius {RADIUS}, k=1"
    race(sheet, group, [us, *peers], workload.queries, recall=recall, k=1, rounds=2)
    for peer in peers:
        ratio = us.times_as_fast_as(peer)
        sheet.figure(f"{group}, against {peer.title}", ratio, "times as fast", "at least 3")
