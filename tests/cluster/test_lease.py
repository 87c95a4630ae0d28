import gc
import pickle
import shutil

import numpy as np
import pytest
from distributed import Client

import coconut_lsm
from coconut_lsm import CoconutError, CorruptionError, InputError, LockedError
from coconut_lsm.cluster import ShardedIndex, lease
from tests.cluster.conftest import LENGTH
from tests.oracle import walks

ROWS = walks(60, LENGTH)


def test_a_second_handle_is_refused_and_the_first_goes_on(client, index, path, monkeypatch):
    monkeypatch.setattr(lease, "_EVICTION_WAIT_SECONDS", 0)
    with pytest.raises(LockedError, match="another ShardedIndex"):
        ShardedIndex(client, path)
    assert index.add(ROWS[0]).tolist() == [0]


def test_a_handle_says_why_it_cannot_go_to_a_worker(index):
    with pytest.raises(TypeError, match="from the client"):
        pickle.dumps(index)


def test_a_closed_index_leaves_ordinary_unlocked_shards(client, index, path):
    index.load(ROWS[:30])
    index.add(ROWS[30:])
    index.close()
    with pytest.raises(InputError, match="closed"):
        len(index)
    found = []
    for folder in path.glob("shard-*"):
        with coconut_lsm.open(folder) as shard:
            shard.compact()
            shard.verify()
            found += shard.search(ROWS[0], 99).ids.tolist()
            with pytest.raises(LockedError, match="stop the worker"):
                ShardedIndex(client, path)
    assert sorted(found) == list(range(60))
    with ShardedIndex(client, path) as again:
        assert sorted(again.search(ROWS[0], 99, last=33).ids) == list(range(27, 60))


def test_the_locks_of_a_lost_client_or_a_dropped_handle_are_taken_over(client, path, monkeypatch):
    monkeypatch.setattr(lease, "_EVICTION_WAIT_SECONDS", 120)  # the scheduler may be slow to notice
    with Client(client.scheduler.address, set_as_default=False) as other:
        lost = ShardedIndex(other, path, length=LENGTH)
        lost.add(ROWS[:30])
    with pytest.raises(CoconutError, match="client is closed"):
        len(lost)
    ShardedIndex(client, path).add(ROWS[30:])
    gc.collect()
    with ShardedIndex(client, path) as again:
        np.testing.assert_array_equal(again.get(range(60)), ROWS)


def test_stored_settings_reach_every_shard_and_must_agree(client, path):
    with ShardedIndex(client, path, length=8, shards=2, normalize=False, summary="dft") as index:
        assert [(s["normalize"], s["summary"]) for s in index.stats()["shards"]] == [
            (False, "dft")
        ] * 2
    for options in ({"shards": 3}, {"length": 9}, {"summary": "sax"}):
        with pytest.raises(InputError, match="was created with"):
            ShardedIndex(client, path, **options)


def test_a_wrong_path_or_option_creates_nothing(client, tmp_path):
    (tmp_path / "notes.txt").touch()
    for message, arguments in {
        "holds other files": (client, tmp_path, 8),
        "no sharded index": (client, tmp_path / "typo"),
        "shards must be": (client, tmp_path / "new", 8, 0),
        "client must be": ("scheduler", tmp_path / "new", 8),
    }.items():
        with pytest.raises(InputError, match=message):
            ShardedIndex(*arguments)
    assert [entry.name for entry in tmp_path.iterdir()] == ["notes.txt"]


def test_a_missing_shard_or_a_damaged_catalog_is_named(client, index, path):
    index.close()
    shutil.rmtree(path / "shard-0001")
    with pytest.raises(CorruptionError, match="shard-0001 is missing"):
        ShardedIndex(client, path, length=LENGTH)
    catalog = path / "SHARDS"
    catalog.write_bytes(catalog.read_bytes().replace(b'"shards":3', b'"shards":1'))
    with pytest.raises(CorruptionError, match="SHARDS is damaged"):
        ShardedIndex(client, path)
    catalog.unlink()
    with pytest.raises(CorruptionError, match="SHARDS is missing"):
        ShardedIndex(client, path, length=LENGTH)
