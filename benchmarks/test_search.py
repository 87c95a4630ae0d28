"""Exact search on every workload: beside the peers, and against the machine's limits."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import coconut_lsm

from . import sized, workloads
from .ours import Ours
from .peers import Flat, Panorama, Scan
from .process import Process
from .race import OURS, Entry, ours, race
from .workloads import K

PEER_QUERIES = {Scan: 20, Panorama: 100}
TARGETS = {"seismic": "at least 7", "band": "at least 4"}  # for one query, against the fastest peer
# The counts in Hits.stats, by the stage that those rows reach.
STAGES = {
    "passed_envelope": "fitted terms or summaries",
    "passed_summary": "sketches",
    "series_read": "series",
}


@pytest.fixture(scope="module", params=workloads.MEASURED)
def index(request, streamed):
    return streamed(request.param)


@pytest.fixture(scope="module")
def built(index):
    """Gives a peer's process with the rows in it. One workload's peers are in memory at a time."""
    with contextlib.ExitStack() as stack:
        processes = {}

        def process_of(peer):
            if peer not in processes:
                processes[peer] = stack.enter_context(Process(peer, index.path.with_name("peer")))
                processes[peer].call(peer.build, index.workload)
            return processes[peer]

        yield process_of


@pytest.fixture(scope="session")
def bandwidth():
    """Bytes a second that one thread, and two, read from memory: the best of 5 passes."""
    block = np.ones(sized(1 << 28, 1 << 20), np.float32)

    def one_pass(threads):
        with ThreadPoolExecutor(threads) as pool:
            begun = time.perf_counter()
            list(pool.map(np.max, np.array_split(block, threads)))
            return block.nbytes / (time.perf_counter() - begun)

    return {threads: max(one_pass(threads) for _ in range(5)) for threads in (1, 2)}


def reader(start, index, **options):
    process = start(Ours, index.path, read_only=True, **options)
    process.call(Ours.open)
    return process


def against_fastest(sheet, group, us, peers, target):
    fastest = min(peers, key=us.times_as_fast_as)
    measure = f"{group}, against the fastest peer ({fastest.title})"
    sheet.figure(measure, us.times_as_fast_as(fastest), "times as fast", target)


def test_one_query(sheet, index, built):
    name, us = index.workload.name, ours(index.process)
    peers = [
        Entry(peer.title, built(peer), count, slow=peer is Scan)
        for peer, count in PEER_QUERIES.items()
        if sheet.has(peer)
    ]
    race(sheet, group := f"{name}, one query", [us, *peers], index.workload)
    against_fastest(sheet, group, us, peers, TARGETS.get(name))
    target = f"at least {1.5 if name == 'astro' else 20}"
    ratio = us.times_as_fast_as(peers[0])
    sheet.figure(f"{group}, against the NumPy scan", ratio, "times as fast", target)


def test_100_queries_in_one_call(sheet, index, built):
    name, us = index.workload.name, ours(index.process)
    peers = [Entry(peer.title, built(peer)) for peer in (Scan, Flat, Panorama) if sheet.has(peer)]
    group = f"{name}, 100 queries in one call"
    race(sheet, group, [us, *peers], index.workload, rounds=2, together=True)
    against_fastest(sheet, group, us, peers, "at least 4" if name == "band" else None)


def test_kernel_sets(sheet, start, index):
    info = coconut_lsm.kernel_info()
    others = [name for name in info["available"] if name not in (info["kernels"], "numpy")]
    if not others:
        pytest.skip(f"this machine has no compiled set to compare with {info['kernels']}")
    entries = [
        ours(reader(start, index, env={"COCONUT_KERNELS": kernels}), kernels)
        for kernels in (info["kernels"], *others)
    ]
    race(sheet, f"{index.workload.name}, kernel sets", entries, index.workload, rounds=sized(2, 1))


def test_two_threads_against_one(sheet, start, index, bandwidth):
    name = index.workload.name
    two = ours(reader(start, index, threads=2), "two threads")
    one = ours(reader(start, index, threads=1), "one thread")
    race(sheet, f"{name}, threads", [two, one], index.workload, rounds=sized(15, 1))
    ratio = two.times_as_fast_as(one)
    target = "at least 1.6, unless memory is the limit"
    sheet.figure(f"{name}, two threads against one", ratio, "times as fast", target)
    gain = bandwidth[2] / bandwidth[1]
    sheet.figure("reading memory, two threads against one", gain, "times as fast")


def test_rows_at_each_stage(sheet, index):
    workload = index.workload
    sheet.line(f"{workload.name}, stages", OURS, [index.seconds])
    counts = index.process.call(Ours.counts, workload.queries, K).result
    for count, stage in STAGES.items():
        share = 100 * counts[count] / len(workload.rows)
        sheet.figure(f"{workload.name}, {stage}", share, "% of the rows")
