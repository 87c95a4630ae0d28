import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.conftest import SOAK
from tests.durability.file_systems import Recorder, Watched, in_background
from tests.durability.recovering import check_recovery
from tests.durability.workloads import KINDS, Series
from tests.processes import rest_of, running

STEPS = 100 if SOAK else 24
PLANS = {
    "series": "load replace delete replace replace delete replace replace",
    "recordings": "load append append append gap append append delete append",
}


def owners(kind):
    return [KINDS[kind](STEPS, seed, plan=PLANS[kind], owner=seed) for seed in range(3)]


def observe(snapshot, workloads, lows, highs):
    """How many steps of each writer a snapshot holds. Its answers must be exact for those."""
    content, steps, whole = workloads[0].content(snapshot), [], {}
    for workload, low, high in zip(workloads, lows, highs(), strict=True):
        share = {key: value for key, value in content.items() if workload.owns(key)}
        same = [n for n in range(low, high + 1) if workload.equal(share, workload.states[n])]
        assert same, f"writer {workload.owner} is at none of its steps {low} to {high}"
        steps.append(same[0])
        whole |= workload.states[same[0]]
    workloads[0].check_search(snapshot, whole)
    return steps


def follow(parent, kind, path):
    """The reader process: it sends each state that it sees, until the last."""
    workloads, steps = owners(kind), [0] * 3
    with workloads[0].open(path, read_only=True) as reader:
        for turn in itertools.count():
            reader.refresh()
            with reader.snapshot() if turn % 3 else workloads[0].open(path, read_only=True) as view:
                steps = observe(view, workloads, steps, lambda: [STEPS] * 3)
            parent.send(steps)
            if steps == [STEPS] * 3:
                return
            time.sleep(0.005)


@pytest.mark.parametrize("kind, sync", [("series", True), ("series", False), ("recordings", True)])
def test_every_answer_is_exact_for_a_state_that_the_index_held(kind, sync, path):
    workloads, done, finished = owners(kind), [0] * 3, threading.Event()

    def write(workload):
        for number in range(STEPS):
            workload.apply(index, number)
            done[workload.owner] = number + 1

    def search():
        seen = []
        while not finished.wait(0.01):
            lows = list(done)
            with index.snapshot() as snapshot:
                seen.append(observe(snapshot, workloads, lows, lambda: [n + 1 for n in done]))
        return seen

    for workload in workloads:
        workload.extend(STEPS + 1)
        assert not any(workload.equal(*pair) for pair in itertools.combinations(workload.states, 2))
    with (
        Recorder(path.parent) as recorder,
        workloads[0].create(path, sync=sync, threads=2) as index,
        running(follow, kind, path) as (process, reader),
        ThreadPoolExecutor(6) as pool,
    ):
        try:
            assert reader.recv() == [0, 0, 0]
            followed = pool.submit(rest_of, reader)
            searches = [pool.submit(search) for _ in range(2)]
            list(pool.map(write, workloads))
            finished.set()
            process.join(120)
            assert process.exitcode == 0
        finally:
            finished.set()
            process.kill()
        seen = [*followed.result(), *(s for f in searches for s in f.result())]
        index.verify()
    # One history holds them all: no observer saw A without B while another saw B without A.
    for earlier, later in itertools.pairwise(sorted(seen)):
        assert all(a <= b for a, b in zip(earlier, later, strict=True))
    assert len({tuple(steps) for steps in seen}) > 2
    assert sum(name.endswith(".run") for name in recorder.made_in_background) >= 15


def test_threads_that_wait_for_a_sync_share_the_next_one(path):
    workload, syncs, syncing, go = Series(0), [], threading.Event(), threading.Event()

    def hold_the_first_sync(name, *_):
        if name == "sync":
            syncs.append(name)
            syncing.set()
            go.wait()

    with workload.create(path, memory="1MB") as index, ThreadPoolExecutor(8) as pool:
        index.add(workload.query)
        with Watched(hold_the_first_sync):
            adds = [pool.submit(index.add, workload.query)]
            syncing.wait()
            adds += [pool.submit(index.add, workload.query) for _ in range(7)]
            while len(index) < 9:
                time.sleep(0.001)
            early = [add.done() for add in adds]
            go.set()
            ids = sorted(int(add.result()[0]) for add in adds)
    assert not any(early) and ids == list(range(1, 9))
    assert len(syncs) == 2  # one would acknowledge records that came after it began


@pytest.mark.parametrize("kind, doomed", [("series", "delete expire"), ("recordings", "delete")])
def test_searches_and_deletes_go_on_during_a_merge_and_hold_after_it(kind, doomed, path):
    first = "add " if kind == "series" else "append "
    workload = KINDS[kind](plan=first * 7 + doomed)
    merging, go = threading.Event(), threading.Event()

    def hold_the_merge(name, *_):
        if name == "create" and in_background():
            merging.set()
            go.wait()

    with workload.create(path, memory="1MB") as index, ThreadPoolExecutor(1) as pool:
        workload.run(index, 0, 7)
        index.flush()
        with Watched(hold_the_merge):
            merge = pool.submit(index.compact)
            try:
                merging.wait()
                if kind == "series":  # rows that both this and the expiry remove
                    index.delete([0, 1])
                workload.run(index, 7)
                workload.check(index)
            finally:
                go.set()
            merge.result()
        workload.check(index)
    check_recovery(workload, path, len(workload.steps), len(workload.steps))
