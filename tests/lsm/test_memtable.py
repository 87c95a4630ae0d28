"""Unflushed writes: as the writer sees them in its buffer, and as others replay them in bulk."""

import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import coconut_lsm
from tests.durability.file_systems import wait_until_idle
from tests.oracle import assert_exact, scanned, walks

ROWS = walks(1500, 8)
ACTIONS = st.sampled_from(["add", "replace", "label", "batch", "delete", "search", "snapshot"])


def assert_holds(handle, model):
    """The model maps each id to its row of ROWS, in order of arrival."""
    ids, rows = list(model), ROWS[list(model.values())]
    assert_exact(handle.search(ROWS[0], 1000), rows, ROWS[0], ids=ids)
    assert_exact(handle.search(ROWS[1], 2), rows, ROWS[1], 2, ids)
    assert handle.get(ids).tolist() == rows.tolist()
    assert handle.ids(last=2).tolist() == sorted(ids[-2:])


@settings(max_examples=12)
@given(steps=st.lists(st.tuples(ACTIONS, st.integers(0, 5)), min_size=10, max_size=40))
@pytest.mark.parametrize("kernel_set", coconut_lsm.kernel_info()["available"][::-1], indirect=True)
def test_writes_searches_and_snapshots_come_in_any_order(kernel_set, steps):
    model, snapshots = {}, []
    with coconut_lsm.open(None, 8) as index:
        for place, (action, id_) in enumerate(steps):
            if action == "search":
                assert_holds(index, model)
            elif action == "snapshot":
                snapshots.append((index.snapshot(), model.copy()))
            elif action == "delete":
                assert index.delete(id_) == (model.pop(id_, None) is not None)
            else:
                rows = range(30 * place, 30 * place + (30 if action == "batch" else 1))
                ids = None if action == "add" else range(id_, id_ + len(rows))
                added = index.add(ROWS[rows], ids, labels="a" if action == "label" else None)
                for new, row in zip(added.tolist(), rows, strict=True):
                    model.pop(new, None)
                    model[new] = row
        index.verify()
        index.flush()
        for handle, state in [*snapshots, (index, model)]:
            assert_holds(handle, state)


def test_one_id_can_be_replaced_more_often_than_the_buffer_has_rows(path):
    with coconut_lsm.open(path, 8, sync=False) as index:
        for number, row in enumerate(ROWS):
            index.add(row, 7)
            if number % 250 == 0:
                assert_holds(index, {7: number})
        assert_holds(index, {7: len(ROWS) - 1})
        index.flush()
        assert [(run["rows"], run["dead_rows"]) for run in index.stats()["runs"]] == [(1, 0)]


def replayed(opener, writer, path):
    """A reader beside the writer, then a writer on what a killed one leaves, then that reopened."""
    wait_until_idle(writer)  # a merge would remove files under the copy
    copy = shutil.copytree(path, path.with_name("killed"))
    for folder, read_only in [(path, True), (copy, False), (copy, False)]:
        with opener(folder, read_only=read_only) as handle:
            handle.verify()
            yield handle


@pytest.mark.parametrize("layout", ["sketch", "full"])
@pytest.mark.parametrize("flushed", [False, True])
def test_a_replay_applies_each_tombstone_only_to_earlier_rows(path, kernel_set, layout, flushed):
    large = np.array([2**62 + 1, 0, 5])
    with coconut_lsm.open(path, 3, layout=layout, sync=False) as index:
        index.add(np.eye(4, 3, dtype="f4"), times=[1, 2, 30, 40], labels=["a", "b", None, "d"])
        if flushed:
            index.flush()
        index.add(np.array([1, 2, 3], "i1"), 2, times=50)
        index.add(large, 2, times=60, labels="again")
        assert index.expire(10) == 2
        index.add([0.1, 0.2, 0.7], 0, times=5)  # before the expiry's time, and after its write
        index.add(np.array([[9, 8, 9], [7, 7, 1]], "u2"), [1, 4], times=[3, 4], labels="é")
        assert index.expire(4) == index.delete(3) == index.delete(index.add(large, times=70)) == 1
        expected = [
            [0, [0.1, 0.2, 0.7], 5, None],
            [2, large.tolist(), 60, "again"],
            [4, [7, 7, 1], 4, "é"],
        ]
        for handle in replayed(coconut_lsm.open, index, path):
            assert scanned(handle.scan()) == expected
            assert handle.search([row[1] for row in expected]).ids.ravel().tolist() == [0, 2, 4]
            assert (handle.ids(last=2).tolist(), handle.ids(label="é").tolist()) == ([0, 4], [4])
    with coconut_lsm.open(path.with_name("killed")) as recovered:
        assert recovered.add(large, times=0).tolist() == [6]


@pytest.mark.parametrize("flushed", [False, True])
def test_a_replay_tells_a_deleted_recording_from_a_new_one_of_its_name(path, kernel_set, flushed):
    old, new, other = walks(3, 30, dtype="f8")
    other[:10] = np.rint(other[:10])
    with coconut_lsm.open_recordings(path, 8, sync=False) as ward:
        ward.append("bed", old[:20])
        ward.append("other", other[:10].astype("i2"))
        if flushed:
            ward.flush()
        ward.append("bed", old[20:])
        ward.append("brief", old)
        assert ward.delete("bed") == ward.delete("brief") == 23
        for start in range(10, 30, 5):
            ward.append("other", other[start : start + 5])
            ward.append("bed", new[start : start + 5])
        for handle in replayed(coconut_lsm.open_recordings, ward, path):
            assert handle.recordings() == {"other": 30, "bed": 20} and len(handle) == 23 + 13
            assert np.array_equal(handle.get("other"), other)
            assert np.array_equal(handle.get("bed"), new[10:])
            hits = handle.search([other[6:14], new[13:21]])
            assert hits.offsets.ravel().tolist() == [6, 3] and hits.distances.max() < 1e-6
