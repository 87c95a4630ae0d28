import json
import time
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import InputError
from coconut_lsm.cluster import ShardedIndex
from coconut_lsm.cluster.routing import shard_of
from coconut_lsm.storage.framing import FORMAT_VERSION
from tests.cluster.conftest import LENGTH, assert_same
from tests.fixtures import released
from tests.oracle import assert_exact, walks

QUERIES = walks(3, LENGTH, seed=99)


def test_every_kind_of_search_gives_the_answers_of_one_index(index, single):
    rows = walks(900, LENGTH)
    labels = [None if row % 7 == 0 else "aé\udc80"[row % 3] for row in range(600)]
    returned = [
        [
            each.add(rows[:600], times=np.arange(600) % 50, labels=labels).tolist(),
            each.add(rows[600:700], ids=range(650, 550, -1), times=60).tolist(),
            each.delete([*range(0, 700, 9), 9, -5]),
            each.add(rows[700:].astype(">f8"), times=70, labels="new").tolist(),
            each.add([]).tolist(),
            each.delete([]),
            len(each),
            [id_ in each for id_ in (1, 9, "text")],
        ]
        for each in (index, single)
    ]
    assert returned[0] == returned[1]
    for options in (
        {},
        {"since": 10, "until": 61},
        {"label": ["é", "\udc80"]},
        {"among": range(5, 12)},
        {"among": []},
        {"among": range(10**12)},
        {"among": range(2**70, 100, -7)},
        {"last": 250, "until": 70},
        {"dtw": 0.1},
    ):
        assert_same(index.search(QUERIES, 12, **options), single.search(QUERIES, 12, **options))
        pair = [each.search_within(QUERIES, 5, limit=40, **options) for each in (index, single)]
        for ours, theirs in zip(*pair, strict=True):
            assert_same(ours, theirs)
    for queries in (QUERIES[0], QUERIES[:0]):
        assert_same(index.search(queries, 2000), single.search(queries, 2000))
    assert_same(index.search_within(QUERIES[0], 4), single.search_within(QUERIES[0], 4))
    assert index.search_within(QUERIES[:0], 4) == []
    assert_same(index.search(QUERIES, 5, leaves=1000), single.search(QUERIES, 5))
    for ids in (1, [2, 1, 2], [700, 1], []):
        np.testing.assert_array_equal(index.get(ids), single.get(ids), strict=True)
    with pytest.raises(KeyError, match="id 9"):
        index.get([1, 9])


def test_epsilon_keeps_its_guarantee_across_shards(index):
    rows = walks(6000, LENGTH)
    index.add(rows)
    index.flush()
    normal = lambda x: (x - x.mean(-1, keepdims=True)) / x.std(-1, keepdims=True)  # noqa: E731
    true = np.linalg.norm(normal(rows.astype("f8")) - normal(QUERIES.astype("f8"))[:, None], axis=2)
    found = {epsilon: index.search(QUERIES, 10, epsilon=epsilon) for epsilon in (1e-9, 0.2, 3)}
    for epsilon, hits in found.items():
        assert hits.ids.shape == (3, 10) and (np.diff(hits.distances) >= 0).all()
        np.testing.assert_allclose(hits.distances, np.take_along_axis(true, hits.ids, 1), 1e-5)
        assert (hits.distances <= (1 + epsilon) * np.sort(true)[:, :10] + 1e-4).all()
    assert found[3].distances.sum() > found[1e-9].distances.sum()
    with pytest.raises(InputError, match="epsilon must be"):
        index.search(QUERIES, epsilon=-1)


def test_an_empty_index_has_no_hits(index, single):
    assert_same(index.search(QUERIES, 3, last=2), single.search(QUERIES, 3, last=2))


def test_ties_across_shards_go_to_the_lowest_ids(index):
    index.add(np.tile(QUERIES[0], (30, 1)), ids=range(30, 0, -1))
    assert index.search(QUERIES[1], 4).ids.tolist() == [1, 2, 3, 4]


def test_last_follows_the_order_of_arrival_inside_a_batch_and_after_reopening(client, index, path):
    ids = np.random.default_rng(0).permutation(9000).tolist()
    index.add(walks(9000, LENGTH), ids=ids)
    index.delete(ids[-20:-10])
    index.close()
    with ShardedIndex(client, path) as again:
        again.add(QUERIES[0], ids=ids[0])
        arrived = ids[1:-20] + ids[-10:] + ids[:1]
        for last in (0, 1, 2, 15, 4321, 8990, 8995, 10**12):
            found = again.search_within(QUERIES[0], np.inf, last=last).ids
            assert set(found.tolist()) == set(arrived[::-1][:last])


def test_the_first_round_bounds_what_the_second_returns(index, monkeypatch):
    rows = walks(6000, LENGTH)
    index.add(rows)
    lease, rounds = index._lease, []
    on_shards = lease.on_shards
    monkeypatch.setattr(lease, "on_shards", lambda j: rounds.append(on_shards(j)) or rounds[-1])
    assert_exact(found := index.search(rows[5], 10), rows, rows[5], 10)
    assert found.stats["runs_visited"] == sum(h.stats["runs_visited"] for h in rounds[1].values())
    first, second = (sum(len(h.columns["ids"]) for h in each.values()) for each in rounds)
    assert 10 <= second < first == 30


def test_a_delete_between_the_rounds_loses_no_hit(index, monkeypatch):
    rows = walks(200, LENGTH)
    index.add(rows)
    lease = index._lease

    def round_then_delete(jobs):
        monkeypatch.undo()
        answers = lease.on_shards(jobs)
        index.delete(0)
        return answers

    monkeypatch.setattr(lease, "on_shards", round_then_delete)
    assert_exact(index.search(rows[0], 3), rows[1:], rows[0], 3, ids=np.arange(1, 200))


def test_an_add_during_a_search_hides_none_of_the_last_series(index, monkeypatch):
    rows, ids = walks(60, LENGTH), np.arange(1000, 1100)
    index.add(rows[:50])
    lease, one_shard = index._lease, ids[shard_of(ids, 3) == 0][:10]

    def round_then_add(jobs):
        monkeypatch.undo()
        answers = lease.on_shards(jobs)
        index.add(rows[50:], ids=one_shard)
        return answers

    monkeypatch.setattr(lease, "on_shards", round_then_add)
    found = set(index.search(QUERIES[0], 99, last=30).ids.tolist())
    before, after = set(range(20, 50)), {*range(30, 50), *one_shard.tolist()}
    assert before & after <= found <= before | after


def test_an_index_with_no_series_takes_either_kind_of_time(index, single):
    unix = 1_700_000_000
    for each in (single, index):
        assert each.expire(unix) == 0 and each.ids(since=unix).size == 0
        each.add(QUERIES[0], ids=-1)
        for call in (each.expire, lambda moment, each=each: each.ids(until=moment)):
            with pytest.raises(InputError, match="looks like Unix time"):
                call(unix)
        each.delete(-1)
        assert each.expire(unix) == 0 and each.ids(since=unix).size == 0


def test_a_batch_gets_one_time_of_arrival(index):
    before = time.time_ns()
    index.add(walks(20, LENGTH))
    (arrival,) = np.unique(index.search(QUERIES[0], 20).times.view(np.int64))
    assert before <= arrival <= time.time_ns()
    with pytest.raises(InputError, match="looks like Unix time"):
        index.search(QUERIES[0], since=before // 10**9)


def test_one_shard_fixes_the_kind_of_clock_for_all(client, index, path):
    other = int(np.flatnonzero(shard_of(np.arange(9), 3) != shard_of(np.array([0]), 3))[0])
    index.add(QUERIES[0], ids=other)
    index.add(QUERIES[1], ids=0, times=5)
    index.close()
    with ShardedIndex(client, path) as again:
        assert again.search(QUERIES[0], among=[other]).times.dtype == np.int64
        with pytest.raises(InputError, match="keeps its times as integers"):
            again.add(QUERIES[0], ids=other, times="2024-01-01")
        with pytest.raises(InputError, match="integer times"):
            again.search(QUERIES[0], since="2024-01-01")


def test_automatic_ids_are_never_reused(client, index, path):
    index.add(walks(100, LENGTH))
    assert index.delete(range(95, 100)) == 5
    index.close()
    with ShardedIndex(client, path) as again:
        assert again.add(walks(5, LENGTH)).tolist() == [100, 101, 102, 103, 104]
        again.add(QUERIES[0], ids=2**63 - 1)
        with pytest.raises(InputError, match="run out"):
            again.add(QUERIES[0])


def test_threads_that_share_a_handle_lose_no_write(index):
    rows = walks(80, LENGTH)
    with ThreadPoolExecutor(4) as pool:
        ids = np.concatenate(list(pool.map(index.add, np.split(rows, 8))))
    assert sorted(ids) == list(range(80))
    np.testing.assert_array_equal(index.get(ids), rows)


def test_bad_input_changes_no_shard_and_spends_no_id(index):
    rows = walks(40, LENGTH)
    spoiled = rows.copy()
    spoiled[17, 3] = np.nan
    for message, call in {
        "row 17 has a NaN": lambda: index.add(spoiled, times=1),
        "length 31": lambda: index.add(rows[:, 1:]),
        "row 39 has the repeated id 0": lambda: index.add(rows, ids=[*range(39), 0]),
        "label of row 39": lambda: index.add(rows, labels=["a"] * 39 + [1]),
        "query row 17": lambda: index.search(spoiled),
        "k must be": lambda: index.search(rows, 0),
        "last must be": lambda: index.search(rows, last=-1),
        "radius must be": lambda: index.search_within(rows, -1),
        "whole numbers": lambda: index.delete([1.5]),
    }.items():
        with pytest.raises(InputError, match=message):
            call()
    assert len(index) == 0
    assert index.add(rows[0], times="2024-01-01").tolist() == [0]


def test_stats_add_up_and_show_the_shards_spread_over_the_workers(index):
    index.add(walks(300, LENGTH))
    stats = json.loads(json.dumps(index.stats()))
    counts = [shard["series"] for shard in stats["shards"]]
    assert stats["series"] == sum(counts) == 300 and min(counts) > 70
    assert len({shard["worker"] for shard in stats["shards"]}) == 2


def test_the_hash_that_stored_indexes_rely_on_is_splitmix64():
    # The generator's first two outputs from the seed 0.
    states = (np.array([1, 2], np.uint64) * np.uint64(0x9E3779B97F4A7C15)).view(np.int64)
    assert shard_of(states, 4093).tolist() == [0xE220A8397B1DCDAF % 4093, 0x6E789E6AA1B965F4 % 4093]


def test_dir_lists_no_private_module():
    assert [name for name in dir(coconut_lsm.cluster) if name[:2] != "__"] == ["ShardedIndex"]


def test_the_settings_are_those_of_one_index_and_create_another(index, single, tmp_path):
    assert index.settings == single.settings
    with pytest.raises(TypeError):
        index.settings["length"] = 3
    with coconut_lsm.open(tmp_path / "other", **index.settings) as other:
        assert other.length == LENGTH


def test_a_huge_range_of_ids_is_refused(index):
    for call in (index.get, index.delete, lambda ids: index.add(QUERIES, ids)):
        with pytest.raises(InputError, match="more than"):
            call(range(10**12))


@pytest.mark.parametrize("name", released.of_each_release("sharded"))
def test_shards_that_an_earlier_release_wrote_open_and_take_writes(name, client, path):
    expected = released.copied(name, path)
    ids, rows, _, _ = zip(*expected["rows"], strict=True)
    with ShardedIndex(client, path) as index:
        assert_exact(index.search(rows[0], 99), np.array(rows), rows[0], ids=ids)
        assert index.add(walks(9, 16))[0] == expected["next_id"]
    versions = [released.manifest_version(shard) for shard in path.glob("shard-*")]
    assert versions == [FORMAT_VERSION] * 2
    with ShardedIndex(client, path) as index:
        assert len(index) == len(ids) + 9


def test_channels_correlation_and_skip_flat_give_the_answers_of_one_index(client, path):
    rows, queries = (walks(3 * n, LENGTH, n).reshape(n, 3, LENGTH) for n in (200, 2))
    rows[::7, 1] = 4
    with (
        ShardedIndex(client, path, length=LENGTH, channels=3, shards=3, sync=False) as index,
        coconut_lsm.open(None, LENGTH, channels=3) as single,
    ):
        index.add(rows[:100])
        index.load(da.from_array(rows[100:], chunks=(30, 2, 20)))
        single.add(rows)
        np.testing.assert_array_equal(index.get([3, 150]), rows[[3, 150]], strict=True)
        assert_exact(index.search(queries[0], 9), rows, queries[0], 9)
        for ask in (
            lambda each: each.search(queries, 200),
            lambda each: each.search(queries, 20, skip_flat=True),
            lambda each: each.search(queries, 5, dtw=3),
            lambda each: each.search_within(queries[0], correlation=0.2),
            lambda each: each.search_within(queries, 13, limit=20, skip_flat=True)[1],
        ):
            assert_same(found := ask(index), expected := ask(single), times=False)
            np.testing.assert_array_equal(found.correlations, expected.correlations, strict=True)
            assert found.ids.size
        for message, call in {
            "transpose": lambda: index.add(rows.transpose(0, 2, 1)),
            "needs 3 channels": lambda: index.search(rows[:, :2]),
            "from -1 to 1": lambda: index.search_within(queries, correlation=2),
        }.items():
            with pytest.raises(InputError, match=message):
                call()
        assert len(index) == len(rows)
