"""Exact search on the four workloads: beside the peers, and against the machine's limits."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import coconut_lsm

from . import sized, workloads
from .ours import Ours
from .peers import CORES, Flat, Fresh, Messi, Panorama, Scan
from .process import Process
from .race import Entry, ours, race
from .workloads import LENGTH, K

PEER_QUERIES = {Scan: 20, Flat: 5, Panorama: 100, Fresh: 10, Messi: 10}

# For each stage: the count in Hits.stats of the rows that it reads, and its bytes a row.
STAGES = {
    "summaries": ("passed_envelope", 16),
    "first halves of sketches": ("passed_summary", 144),
    "second halves of sketches (at least)": ("passed_sketch", 144),
    "series": ("series_read", 4 * LENGTH),
}
ENVELOPE_BYTES = 32 / 64  # a row's share of its leaf's envelope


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
    """Bytes a second that one thread, and all threads, read from memory: the best of 5 passes."""
    block = np.ones(sized(1 << 28, 1 << 20), np.float32)

    def one_pass(threads):
        with ThreadPoolExecutor(threads) as pool:
            begun = time.perf_counter()
            list(pool.map(np.max, np.array_split(block, threads)))
            return block.nbytes / (time.perf_counter() - begun)

    return {threads: max(one_pass(threads) for _ in range(5)) for threads in {1, 2, CORES}}


def reader(start, index, **options):
    process = start(Ours, index.path, read_only=True, **options)
    process.call(Ours.open)
    return process


def against_fastest(sheet, group, us, peers, target):
    fastest = min(peers, key=us.times_as_fast_as)
    measure = f"{group}, against the fastest peer ({fastest.title})"
    sheet.figure(measure, us.times_as_fast_as(fastest), "times as fast", f"at least {target}")


def test_one_query(sheet, index, built):
    name, us = index.workload.name, ours(index.process)
    peers = [
        Entry(peer.title, built(peer), count, slow=True)
        for peer, count in PEER_QUERIES.items()
        if sheet.has(peer) and (peer is not Messi or name == sized("ecg", "walk"))
    ]
    race(sheet, group := f"{name}, one query", [us, *peers], index.workload)
    against_fastest(sheet, group, us, peers, 3 if name == "astro" else 10)
    target = f"at least {1.5 if name == 'astro' else 20}"
    ratio = us.times_as_fast_as(peers[0])
    sheet.figure(f"{group}, against the NumPy scan", ratio, "times as fast", target)


def test_100_queries_in_one_call(sheet, index, built):
    name, us = index.workload.name, ours(index.process)
    peers = [Entry(peer.title, built(peer)) for peer in (Scan, Flat, Panorama) if sheet.has(peer)]
    group = f"{name}, 100 queries in one call"
    race(sheet, group, [us, *peers], index.workload, rounds=2, together=True)
    against_fastest(sheet, group, us, peers, 1.5 if name == "astro" else 8)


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


def test_bytes_a_second(sheet, index, bandwidth):
    """Stages overlap, and only their rows are counted, so each rate is over the whole query."""
    workload, us = index.workload, ours(index.process)
    race(sheet, f"{workload.name}, stages", [us], workload, rounds=sized(2, 1))
    counts = index.process.call(Ours.counts, workload.queries, K).result
    read = {"envelopes": (len(workload.rows), ENVELOPE_BYTES)}
    read |= {stage: (counts[count], size) for stage, (count, size) in STAGES.items()}
    rates = {stage: rows * size / us.seconds.mean() for stage, (rows, size) in read.items()}
    for stage, rate in rates.items():
        share = 100 * read[stage][0] / len(workload.rows)
        sheet.figure(f"{workload.name}, {stage}: rows read", share, "%")
        sheet.figure(f"{workload.name}, {stage}", rate / 1e9, "GB/s")
    total = sum(rates.values())
    sheet.figure(f"{workload.name}, all stages", total / 1e9, "GB/s")
    sheet.figure(f"{workload.name}, all stages", 100 * total / bandwidth[CORES], "% of bandwidth")
    sheet.figure("memory bandwidth", bandwidth[CORES] / 1e9, "GB/s")
    sheet.info["stages"] = {"workload": workload.name, "rates": rates, "limit": bandwidth[CORES]}
