"""Every wait ends, and says why."""

import asyncio
import contextlib
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
from distributed import Event
from distributed.comm import CommClosedError

from coconut_lsm import CoconutError
from coconut_lsm.cluster import ShardedIndex, dispatch
from tests.cluster.conftest import LENGTH, LIMIT
from tests.oracle import assert_exact, walks
from tests.server.service import until

ROWS = walks(90, LENGTH)


@contextlib.contextmanager
def patience(seconds):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dispatch, "TIMEOUT_SECONDS", seconds)
        yield


def test_a_stopped_worker_is_named_and_the_handle_works_once_it_resumes(client, index):
    index.add(ROWS[:60])
    victim = index.stats()["shards"][0]["worker"]
    pid = client.run(os.getpid, workers=[victim])[victim]
    os.kill(pid, signal.SIGSTOP)
    try:
        for call in (
            lambda: index.search(ROWS[0]),
            lambda: index.add(ROWS[60:], ids=range(60, 90)),
            lambda: index._lease.dispatcher.compute([*da.ones(8, chunks=1).to_delayed()]),
        ):
            with patience(1.5), pytest.raises(CoconutError, match=f"{victim} has not answered"):
                call()
    finally:
        os.kill(pid, signal.SIGCONT)
    index.add(ROWS[60:], ids=range(60, 90))
    assert_exact(index.search(ROWS[0], 99), ROWS, ROWS[0])


def test_a_full_heap_still_pauses_a_worker_and_the_call_says_so(client, index):
    def fill(dask_worker):
        dask_worker.ballast = np.ones(int(0.8 * LIMIT), np.uint8)

    def paused():
        return client.run(lambda dask_worker: dask_worker.status.name)[victim] == "paused"

    victim = index.stats()["shards"][0]["worker"]
    client.run(fill, workers=[victim])
    try:
        until(paused)
        with patience(1.5), pytest.raises(CoconutError, match=f"{victim} has been paused"):
            len(index)
    finally:
        client.run(lambda dask_worker: delattr(dask_worker, "ballast"), workers=[victim])
    assert len(index) == 0


def test_a_worker_that_other_tasks_occupy_is_named(client, index):
    victim = index.stats()["shards"][0]["worker"]
    started, done = Event(client=client), Event(client=client)
    other = client.submit(lambda: (started.set(), done.wait()), workers=[victim])
    try:
        started.wait(60)
        with patience(1.5), pytest.raises(CoconutError, match=f"{victim} has not started"):
            len(index)
    finally:
        done.set()
    other.result()
    assert len(index) == 0


def test_work_that_takes_longer_than_the_deadline_is_waited_for(index):
    rows = da.from_array(ROWS).map_blocks(lambda chunk: time.sleep(2.5) or chunk, meta=ROWS[:0])
    with patience(2):
        assert index._lease.on_shards({0: lambda _: time.sleep(2.5) or "done"}) == {0: "done"}
        assert index.load(rows) == len(ROWS)


def test_a_scheduler_that_does_not_answer_is_named(client, index, monkeypatch):
    answer, scheduler, asked = threading.Event(), client.cluster.scheduler, []

    async def late(workers=None):
        asked.append(None)
        while not answer.is_set():
            await asyncio.sleep(0.01)

    monkeypatch.setitem(scheduler.handlers, "ncores", late)
    try:
        with patience(0.3), pytest.raises(CoconutError, match="scheduler has not answered"):
            index._lease.on_shards({0: lambda _: time.sleep(0.5)})
        with patience(1), ThreadPoolExecutor(8) as pool:
            calls = [pool.submit(index._lease.dispatcher.workers) for _ in range(8)]
            assert all("scheduler has not answered" in str(call.exception()) for call in calls)
        assert len(asked) < 8, "each thread waited out the deadlines of those before it"
    finally:
        monkeypatch.undo()
        answer.set()


def test_a_scheduler_that_has_gone_is_named(client, index, monkeypatch):
    def gone(**_):
        raise CommClosedError("Stream is closed")

    with monkeypatch.context() as patch:
        patch.setattr(client, "nthreads", gone)
        with pytest.raises(CoconutError, match=r"scheduler cannot be reached \(Stream is closed"):
            index._lease.on_shards({0: lambda _: time.sleep(0.5)})


def test_a_scheduler_or_worker_without_the_package_is_named(client, path, monkeypatch):
    for package, where in (("absent", "the scheduler"), ("only_here", r"the worker tcp://\S+")):
        monkeypatch.setitem(sys.modules, "only_here", os)  # the scheduler runs in this process
        monkeypatch.setattr(dispatch, "_RELEASE_MARKER", package)
        with pytest.raises(CoconutError, match=f"{where} cannot import this release.*pip install"):
            ShardedIndex(client, path, LENGTH)
    assert not path.exists()


def test_a_worker_that_still_has_release_0_1_is_named(client, path):
    def swap(name="coconut_lsm.cluster.routing"):
        sys.modules[name], sys.modules["aside"] = sys.modules.get("aside"), sys.modules[name]

    old = [min(client.nthreads())]
    client.run(lambda: __import__("coconut_lsm.cluster") and swap(), workers=old)
    try:
        with pytest.raises(CoconutError, match=f"{old[0]} cannot import this release"):
            ShardedIndex(client, path, LENGTH)
    finally:
        client.run(swap, workers=old)
