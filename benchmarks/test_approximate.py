"""Recall against time for `epsilon=` and `leaves=`, beside an approximate index."""

import pytest

from . import sized
from .peers import RaBitQ
from .race import OURS, Entry, ours, race

EPSILONS = sized((0.5, 1, 1.25, 1.5, 2), (1,))
LEAVES = sized((64,), (4,))
NPROBES = sized((4, 8, 16, 32, 64), (8,))


@pytest.mark.parametrize("name", sized(("walk", "seismic", "ecg"), ("walk",)))
def test_recall_against_time(sheet, start, streamed, name):
    index = streamed(name)
    sheet.seconds(f"{name}, build", OURS, [index.seconds])
    exact = ours(index.process, f"{OURS}, exact")
    rough = [ours(index.process, f"{OURS}, epsilon={e}", epsilon=e) for e in EPSILONS]
    others = [ours(index.process, f"{OURS}, leaves={count}", leaves=count) for count in LEAVES]
    if sheet.has(RaBitQ):
        peer = start(RaBitQ)
        seconds = peer.call(RaBitQ.build, index.workload).result
        sheet.seconds(f"{name}, build", RaBitQ.title, [seconds])
        others += [
            Entry(f"{RaBitQ.title}, nprobe={n}", peer, options={"nprobe": n}) for n in NPROBES
        ]
    race(sheet, f"{name}, approximate", [exact, *rough, *others], index.workload)
    gain = max(entry.times_as_fast_as(exact) for entry in [exact, *rough] if entry.recall >= 0.95)
    measure = f"{name}, epsilon at 95% recall or more, against exact"
    sheet.figure(measure, gain, "times as fast", "at least 2.5")
