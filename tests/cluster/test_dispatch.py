"""Workers die, and tasks run twice."""

import os
import signal

import numpy as np
import pytest
from distributed import Client

from coconut_lsm import CoconutError, LockedError
from coconut_lsm.cluster import ShardedIndex, dispatch
from coconut_lsm.cluster.shard import Shard
from coconut_lsm.search import fan_out
from coconut_lsm.storage import files
from tests.cluster.conftest import LENGTH, local_cluster
from tests.oracle import assert_exact, walks

ROWS, QUERY = walks(3000, LENGTH), walks(1, LENGTH, seed=1)[0]


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def die_halfway_through_writing_rows():
    write = files.system.write

    def torn(file, offset, data):
        if len(raw := bytes(data)) > 20_000:
            write(file, offset, raw[: len(raw) // 2])
            die()
        write(file, offset, data)

    files.system.write = torn


def die_once_a_write_is_stored():
    write = Shard._write
    Shard._write = lambda *arguments: (write(*arguments), die())


def die_in_the_second_round():
    run = fan_out.run
    fan_out.run = lambda *arguments: run(*arguments) if arguments[2].options.leaves else die()


@pytest.mark.parametrize(
    ("fault", "call"),
    [
        (die_halfway_through_writing_rows, "add"),
        (die_halfway_through_writing_rows, "load"),
        (die_once_a_write_is_stored, "delete"),
        (die_in_the_second_round, "search"),
    ],
)
def test_a_call_goes_through_when_its_worker_is_killed(client, index, fault, call):
    index.add(ROWS[:1000])
    assert_exact(index.search(QUERY, 10), ROWS[:1000], QUERY, 10)
    victim = index.stats()["shards"][0]["worker"]
    client.run(fault, workers=[victim])
    if call == "add":
        assert index.add(ROWS[1000:]).tolist() == list(range(1000, 3000))
    elif call == "load":
        assert index.load(ROWS[1000:]) == 2000
    elif call == "delete":
        assert index.delete(range(600, 1200)) == 400
    rows = ROWS[: {"delete": 600, "search": 1000}.get(call, 3000)]
    assert_exact(index.search(QUERY, 10), rows, QUERY, 10)
    assert victim not in client.nthreads()
    assert len(index) == len(rows)
    np.testing.assert_array_equal(index.get(range(len(rows))), rows)
    assert sorted(index.search(QUERY, 9, last=2).ids) == [len(rows) - 2, len(rows) - 1]


def test_late_duplicates_of_old_writes_change_nothing(client, index, path, monkeypatch):
    lease, sent = index._lease, []
    on_shards = lease.on_shards
    monkeypatch.setattr(lease, "on_shards", lambda jobs: sent.append(jobs) or on_shards(jobs))
    index.load(ROWS[:30])
    index.add(ROWS[30:60], ids=range(30))
    index.delete(range(20))
    index.add(ROWS[70:80], ids=range(40, 50), times="2001-01-01")
    assert index.expire("2002-01-01") == 10
    index.add(ROWS[60:70], ids=range(10), times="2001-01-01")
    monkeypatch.undo()
    ids, rows = np.r_[0:10, 20:30], ROWS[np.r_[60:70, 50:60]]

    for crash in (False, True):
        if crash:  # what the next worker knows must come from the shard's log alone
            victim = lease.dispatcher.homes[0]
            os.kill(client.run(os.getpid, workers=[victim])[victim], signal.SIGKILL)
        for jobs in reversed(sent):
            on_shards(jobs)
        assert_exact(index.search(QUERY, 99), rows, QUERY, ids=ids)

    index.close()
    with pytest.raises(LockedError, match="has been closed"):
        lease.dispatcher.on_shards(lease.ticket, sent[1])
    with ShardedIndex(client, path) as again:
        assert_exact(again.search(QUERY, 99), rows, QUERY, ids=ids)


def test_other_workers_reopen_it_and_with_none_a_call_says_so(index, path, monkeypatch):
    index.add(ROWS)
    index.close()
    monkeypatch.setattr(dispatch, "TIMEOUT_SECONDS", 0.3)
    with (
        local_cluster(3) as cluster,
        Client(cluster, set_as_default=False) as few,
        ShardedIndex(few, path) as again,
    ):
        assert len({shard["worker"] for shard in again.stats()["shards"]}) == 3
        cluster.scale(0)
        cluster.sync(cluster._correct_state)
        with pytest.raises(CoconutError, match="no worker"):
            len(again)
        cluster.scale(1)
        few.wait_for_workers(1, timeout=60)
        assert_exact(again.search(QUERY, 10), ROWS, QUERY, 10)
