"""A stream of inserts, replacements, deletes and searches, beside the approximate ScaNN."""

import pytest

from . import runbook, sized, workloads
from .ours import Ours
from .peers import Scann
from .race import OURS

SCANN_PROBES = {"ecg": 25, "band": 100}
SCANN_SAMPLE_STRIDE = sized(20, 8)


@pytest.mark.parametrize("name", sized(("ecg", "band"), ("ecg",)))
def test_runbook(sheet, start, name):
    workload = workloads.load(name)
    steps = runbook.load(len(workload.rows))
    group = f"runbook on {name}"

    def replay(title, process):
        replayed = process.call(runbook.replay, workload, steps).result
        process.close()
        total = sheet.seconds(group, title, [replayed.write_seconds + replayed.search_seconds])
        recall = runbook.recall(workload, steps, replayed.answers)
        sheet.figure(f"{group}: {title}, writes", replayed.write_seconds, "s")
        sheet.figure(f"{group}: {title}, searches", replayed.search_seconds, "s")
        sheet.figure(f"{group}: {title}, recall", 100 * recall, "%")
        return total, recall

    us = start(Ours)
    us.call(Ours.open)
    our_seconds, our_recall = replay(OURS, us)
    assert our_recall == 1
    if sheet.has(Scann):
        workloads.normalized_path(workload)  # fills the cache outside the measured process
        peer = start(Scann)
        training = peer.call(train, workload, SCANN_PROBES[name]).seconds
        seconds, _ = replay(Scann.title, peer)
        sheet.figure(f"{group}: {Scann.title}, training beforehand", training, "s")
        sheet.figure(f"{group}, against {Scann.title}", seconds / our_seconds, "times as fast")


def train(peer, workload, probes):
    peer.train(workloads.normalized(workload.rows[::SCANN_SAMPLE_STRIDE]).astype("f4"), probes)
