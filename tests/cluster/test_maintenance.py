import numpy as np
import pytest

from coconut_lsm import CorruptionError, InputError, StorageError
from coconut_lsm.cluster import ShardedIndex
from tests.cluster.conftest import LENGTH, assert_same
from tests.oracle import assert_exact, walks

ROWS, QUERY = walks(400, LENGTH), walks(1, LENGTH, seed=1)[0]


def test_ids_expiry_flush_and_compaction_are_those_of_one_index(client, index, single, path):
    def story(each):
        yield each.ids(), each.expire(5)
        each.add(ROWS[:300], times=np.arange(300) % 50, labels=["a", "b", None] * 100)
        each.flush()
        yield each.stats()["memtable_rows"]
        each.add(ROWS[300:350], ids=range(100, 50, -1), times=np.arange(50))
        yield each.expire(20), each.expire(20), each.expire(-1)
        each.add(ROWS[350:], times=3)  # older than the expiry, but added after it
        yield each.ids(), each.ids(since=25, until=30), each.ids(last=70), each.ids(label="b")
        each.compact()
        each.verify()
        yield each.ids(last=70, until=40), len(each)

    np.testing.assert_equal(list(story(index)), list(story(single)))
    assert index.ids().dtype == np.int64
    runs = [shard["runs"] for shard in index.stats()["shards"]]
    assert [[run["dead_rows"] for run in each] for each in runs] == [[0]] * 3
    with pytest.raises(InputError, match="integer times"):
        index.expire("2024-01-01")
    assert index.expire(30) == single.expire(30) > 0
    index.close()
    with ShardedIndex(client, path) as again:
        for each in (again, single):
            each.add(ROWS[:9], times=0)
        assert_same(again.search(QUERY, 400), single.search(QUERY, 400))


def test_a_backup_opens_as_the_index_was(client, index, path, tmp_path, monkeypatch):
    index.add(ROWS[:300], times="2024-01-01")
    index.delete(range(250, 300))
    (tmp_path / ".copy.partial-killed").mkdir()
    lease, target = index._lease, tmp_path / "copy"
    once, on_shards = lease.on_any_worker, lease.on_shards
    with monkeypatch.context() as twice:  # as after the death of a worker
        twice.setattr(lease, "on_any_worker", lambda *job: (once(*job), once(*job))[1])
        twice.setattr(lease, "on_shards", lambda jobs: (on_shards(jobs), on_shards(jobs))[1])
        index.backup(target)
    index.delete(range(100))
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["copy", path.name]
    with ShardedIndex(client, target) as copy:
        copy.verify()
        assert_exact(copy.search(QUERY, 300), ROWS[:250], QUERY)
        assert copy.add(ROWS[0]).tolist() == [300]
    for message, place in {"already holds": target, "inside the index": path / "in"}.items():
        with pytest.raises(InputError, match=message):
            index.backup(place)


def test_a_backup_that_lacks_a_shard_does_not_appear(index, path, tmp_path, monkeypatch):
    lease = index._lease
    on_shards = lease.on_shards
    monkeypatch.setattr(lease, "on_shards", lambda jobs: on_shards({0: jobs[0]}))
    with pytest.raises(StorageError, match="Every worker must share"):
        index.backup(tmp_path / "copy")
    assert list(tmp_path.iterdir()) == [path]


def test_damage_fails_verify_and_leaves_no_backup(index, path, tmp_path):
    def flip(file):
        with open(file, "r+b") as opened:
            opened.seek(middle := file.stat().st_size // 2)
            byte = opened.read(1)[0]
            opened.seek(middle)
            opened.write(bytes([byte ^ 1]))

    index.add(ROWS)
    index.flush()
    flip(path / "SHARDS")
    with pytest.raises(CorruptionError, match="SHARDS"):
        index.verify()
    flip(path / "SHARDS")
    flip(run := next(path.glob("shard-0002/*.run")))
    for call in (index.verify, lambda: index.backup(tmp_path / "copy")):
        with pytest.raises(CorruptionError, match=f"shard-0002/{run.name}"):
            call()
    assert list(tmp_path.iterdir()) == [path]
