import logging

import dask
import pytest
from distributed import Client, LocalCluster

import coconut_lsm
from coconut_lsm.cluster import ShardedIndex

LENGTH = 32


def local_cluster(workers, processes):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=processes,
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )


@pytest.fixture(scope="package")
def client():
    """Two worker processes. A nanny replaces one that is killed."""
    settings = {
        "distributed.worker.profile.enabled": False,
        # Or the cluster closes a nanny for good if its worker is down 15 s after an earlier kill.
        "distributed.deploy.lost-worker-timeout": "1h",
    }
    with (
        dask.config.set(settings),
        local_cluster(2, processes=True) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def index(client, path):
    client.wait_for_workers(2, timeout=60)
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
