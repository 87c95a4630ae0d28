"""Shards on workers with a real memory limit, and Dask's default thresholds."""

import threading
from types import SimpleNamespace

import dask.array as da
import numpy as np
import psutil
import pytest

from coconut_lsm.cluster import ShardedIndex, resources
from coconut_lsm.cluster.shard import Shard
from coconut_lsm.internal import SearchOptions, make_hits, prepare_search, view_of
from coconut_lsm.kernels import cores
from coconut_lsm.storage import files
from tests.cluster.conftest import LENGTH, LIMIT, assert_same
from tests.oracle import walks
from tests.server.service import until

LONG, CHUNK, CHUNKS = 4096, 200, 50


def noise(block_id):
    return np.random.default_rng(block_id[0]).random((CHUNK, LONG))


def test_a_shard_larger_than_its_workers_limit_is_loaded_searched_and_verified(client, path):
    rows = da.map_blocks(noise, chunks=((CHUNK,) * CHUNKS, (LONG,)), meta=np.empty((0, 0)))
    workers = set(client.nthreads())
    with ShardedIndex(client, path, LONG, shards=1, layout="summary", sync=False) as index:
        index.load(rows)
        assert index.stats()["disk_bytes"] > LIMIT
        for chunk in (0, 31):  # summaries cannot prune noise, so each search reads every row
            assert index.search(noise([chunk])[7], 2).ids[0] == chunk * CHUNK + 7
        index.verify()
        assert len(index) == CHUNK * CHUNKS
        resident = client.run(lambda dask_worker: dask_worker.monitor.get_process_memory())
    assert set(resident) == workers and max(resident.values()) < 0.7 * LIMIT
    names = lambda: [thread.name for thread in threading.enumerate()]  # noqa: E731
    until(lambda: not any("coconut-pages" in each for each in client.run(names).values()))


def test_under_a_small_limit_one_row_maps_little_of_its_log(client, path):
    def mapped_by_a_row(shard):
        (log,) = shard.index._engine.version.files().logs
        places, resident = range(1 << 20, log.size, 2 << 20), psutil.Process().memory_info
        files.drop_resident_pages()
        before = resident().shared
        for place in places:
            int(log.data[place])
        return (resident().shared - before) / len(places)

    with ShardedIndex(client, path, LONG, shards=1, layout="summary", sync=False) as index:
        index.load(np.concatenate([noise([chunk]) for chunk in range(4)]))
        assert index._lease.on_all(mapped_by_a_row)[0] <= 256 << 10


def test_where_the_maps_do_not_fit_a_batch_looks_after_each_query(single, monkeypatch):
    rows, looks, dropper = walks(300, LENGTH), [], resources.PageDropper(LIMIT, lambda: False)
    dropper.stop()
    monkeypatch.setattr(
        dropper, "_drop_if_needed", lambda: looks.append(threading.get_ident()) or 0
    )
    single.add(rows, labels=[str(row) for row in range(300)])
    search = prepare_search(view_of(single), rows[:5], SearchOptions.checked(radius=4))
    answers = []
    for mapped, expected in (LIMIT // 2, 0), (LIMIT, 5):
        monkeypatch.setattr(files, "mapped_bytes", lambda mapped=mapped: mapped)
        answers.append(Shard(single, dropper).search(search))
        assert looks.count(threading.get_ident()) == expected
    scale = search.correlation_scale
    whole, parted = (make_hits(answer.columns, answer.stats, scale) for answer in answers)
    ends, parted_ends = (answer.ends for answer in answers)
    assert_same(parted, whole)
    assert parted_ends == list(ends) and ends[-1] > 5
    assert parted.stats["runs_visited"] == whole.stats["runs_visited"]


def test_near_the_limit_pages_are_dropped_however_little_the_last_drop_gained(monkeypatch):
    drops, dropper = [], resources.PageDropper(LIMIT, lambda: False)
    dropper.stop()
    monkeypatch.setattr(files, "drop_resident_pages", lambda: drops.append(threading.get_ident()))
    monkeypatch.setattr(resources, "_RECENT_SECONDS", 3600)
    for share, expected in (0.6, 0), (0.75, 1):
        memory = SimpleNamespace(rss=share * LIMIT)
        dropper._process = SimpleNamespace(memory_info=lambda memory=memory: memory)
        dropper._lowest_resident = memory.rss
        dropper._drop_if_needed()
        assert drops.count(threading.get_ident()) == expected


@pytest.mark.parametrize(
    ("threads", "limit", "shards", "expected"),
    [
        (8, 64 << 30, 2, {"memory": f"{1 << 30}B", "threads": 4}),
        (8, 0, 1, {"memory": f"{1 << 30}B", "threads": 8}),
        (64, 4000, 4, {"memory": "250B", "threads": 4}),
        (2, 4000, 5, {"memory": "200B", "threads": 1}),
    ],
)
def test_a_workers_shards_share_what_it_has(threads, limit, shards, expected, monkeypatch):
    monkeypatch.setattr(cores, "usable", lambda: 16)
    assert resources.default_options(threads, limit, shards) == expected


def test_shards_open_with_their_share_unless_they_are_given_more(client, path):
    for options, expected in (
        ({}, (LIMIT // 8, 1)),
        ({"memory": "1GB", "threads": 3}, (1 << 30, 3)),
    ):
        with ShardedIndex(client, path, LENGTH, shards=4, sync=False, **options) as index:
            each = index._lease.on_all(
                lambda s: (s.index._engine.options.memory, s.index._engine.options.threads)
            )
            assert each == [expected] * 4
