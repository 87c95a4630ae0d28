import logging
import os

import pytest
from distributed import Client, LocalCluster
from distributed.cli import dask_worker

import coconut_lsm
from coconut_lsm.cluster import ShardedIndex
from tests.processes import started
from tests.server.service import until

LENGTH = 32
LIMIT = 300_000_000  # bytes of memory for each worker process


def local_cluster(workers):
    """A scheduler, and workers in this process."""
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )


def work_for(scheduler):
    """What `dask worker` does."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    options = f"--host 127.0.0.1 --nthreads 1 --memory-limit {LIMIT} --no-nanny --no-dashboard"
    dask_worker.main([scheduler, *options.split(), "--dashboard-address", "127.0.0.1:0"])


@pytest.fixture(scope="package")
def with_two_workers():
    """Gives a client, after replacing any worker process that a test has killed.

    Dask's nannies would do that too, but on a busy machine they sometimes give up.
    """
    processes = []

    def top_up():
        """Called until it succeeds, since a killed process takes a moment to count as ended."""
        processes[:] = [process for process in processes if process.is_alive()]
        while len(processes) < 2:
            processes.append(started(work_for, cluster.scheduler_address))
        return len(client.nthreads()) == 2 and client

    with local_cluster(0) as cluster, Client(cluster, set_as_default=False) as client:
        try:
            yield lambda: until(top_up, 240)
        finally:
            for process in processes:
                process.kill()
                process.join()


@pytest.fixture
def client(with_two_workers):
    return with_two_workers()


@pytest.fixture
def index(client, path):
    with ShardedIndex(client, path, length=LENGTH, shards=3, sync=False) as index:
        yield index


@pytest.fixture
def single(tmp_path):
    """The Index whose answers the shards must give."""
    with coconut_lsm.open(tmp_path / "single", length=LENGTH, sync=False) as index:
        yield index


def assert_same(found, expected, times=True):
    for name in ("ids", "distances", "labels", *(["times"] if times else [])):
        ours, theirs = getattr(found, name), getattr(expected, name)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), name
        assert ours.tolist() == theirs.tolist(), name
