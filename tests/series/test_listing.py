"""Seeing what is stored: `ids`, `scan` and `settings`."""

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import CoconutTree, CoconutTrie, InputError
from coconut_lsm.series import scan
from tests.lsm.shrinking import shrink
from tests.oracle import scanned, walks

ROWS, IDS = walks(6, 8), [50, -(2**63), 2**63 - 1, 7, 0, -3]
LABELS = ["a", None, "é", "a", "", None]
DATES = np.datetime64("2024-03-01", "ns") + np.arange(6)


@pytest.fixture(params=[DATES, np.arange(6)], ids=["dates", "integers"])
def times(request):
    return request.param


@pytest.fixture
def index(path, times):
    """Half in a run, and half in the memtable."""
    with coconut_lsm.open(path, 8, sync=False) as index:
        index.add(ROWS[:3], IDS[:3], times=times[:3], labels=LABELS[:3])
        index.flush()
        index.add(ROWS[3:], IDS[3:], times=times[3:], labels=LABELS[3:])
        yield index


def expected(times):
    return sorted(map(list, zip(IDS, ROWS.tolist(), times.tolist(), LABELS, strict=True)))


def test_ids_are_sorted_int64_of_the_callers_own_and_can_be_deleted(index, times):
    for ids in (index.ids(), index.ids(label="absent"), index.ids(last=0)):
        assert ids.dtype == np.int64 and ids.ndim == 1
        ids[:] = 1
    assert index.ids().tolist() == sorted(IDS)
    assert index.ids(since=times[2], until=times[5]).tolist() == [0, 7, 2**63 - 1]
    assert index.ids(last=4, label=["a", ""]).tolist() == [0, 7]
    assert index.delete(index.ids(label="a")) == 2 and len(index.ids(label="a")) == 0


def test_loading_a_scan_copies_ids_values_times_and_labels(index, times):
    with coconut_lsm.open(None, **index.settings) as other:
        assert other.load(index.scan()) == 6
        assert scanned(other.scan()) == expected(times)
        assert next(other.scan()).times.dtype == times.dtype


def test_a_snapshot_and_a_scan_not_yet_read_keep_their_moment(index, times):
    with index.snapshot() as snapshot:
        pending = index.scan()
        index.delete(IDS)
        index.compact()
        assert snapshot.ids().tolist() == sorted(IDS)
        assert scanned(snapshot.scan()) == scanned(pending) == expected(times)
    assert list(index.scan()) == [] and len(index.ids()) == 0
    for call in (snapshot.ids, snapshot.scan):
        with pytest.raises(InputError, match="closed"):
            call()


def test_chosen_ids_are_scanned_once_in_order_and_an_unknown_one_raises_at_once(index):
    assert [row[0] for row in scanned(index.scan([50, -3, 50]))] == [-3, 50]
    assert [row[0] for row in scanned(index.scan(7))] == [7] and list(index.scan([])) == []
    for unknown in ([50, 1], range(10**6)):
        with pytest.raises(KeyError, match=r"id 1\b"):
            index.scan(unknown)


def test_a_scan_never_rounds_large_integers_beside_floats(path):
    rows = [np.array([2**62 + 1, 0, -1]), np.array([0.1, 2, 3]), np.array([2**64 - 1, 1, 2], "u8")]
    with coconut_lsm.open(path, 3) as index, coconut_lsm.open(None, 3) as other:
        for row in rows * 2:
            index.add(row)
        other.load(index.scan())
        for each in (index, other):
            assert [row[1] for row in scanned(each.scan())] == [row.tolist() for row in rows * 2]


def test_a_scan_of_dense_and_scattered_ids_comes_in_bounded_batches(path, monkeypatch):
    shrink(monkeypatch)
    monkeypatch.setattr(scan, "BATCH_BYTES", 20 * 8 * 8)
    random, rows = np.random.default_rng(0), walks(600, 8)
    ids = random.permutation([*range(500), *random.integers(-(2**63), 2**63 - 1, 100)])
    with coconut_lsm.open(path, 8, sync=False) as index:
        for some in np.split(np.arange(600), 4):
            index.flush()
            index.add(rows[some], ids[some])
        batches = list(index.scan())
    assert max(len(batch.ids) for batch in batches) == 20
    assert np.array_equal(np.concatenate([batch.ids for batch in batches]), np.sort(ids))
    assert np.array_equal(np.concatenate([batch.values for batch in batches]), rows[ids.argsort()])


def builder(kind):
    return lambda path, **options: kind.build(ROWS, path, **options)


@pytest.mark.parametrize(
    ("create", "reopen", "own"),
    [
        (coconut_lsm.open, coconut_lsm.open, {"layout": "full"}),
        (coconut_lsm.open_recordings, coconut_lsm.open_recordings, {"stride": 3}),
        (builder(CoconutTree), CoconutTree.open, {"materialized": True, "fill_factor": 0.5}),
        (builder(CoconutTrie), CoconutTrie.open, {"materialized": False}),
    ],
)
def test_settings_are_read_only_and_create_an_index_alike(tmp_path, create, reopen, own):
    given = {"length": 8, "normalize": False, "summary": "dft", "segments": 4, "leaf_size": 10}
    create(tmp_path / "first", **given, **own).close()
    with reopen(tmp_path / "first") as index, create(tmp_path / "next", **index.settings) as other:
        assert index.settings == other.settings == given | own | {"channels": 1}
        with pytest.raises(TypeError):
            index.settings["length"] = 9
        with pytest.raises(AttributeError):
            index.settings = {}
