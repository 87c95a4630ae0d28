"""What an index stores, and gives back."""

import json
import pickle

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import InputError
from tests.oracle import assert_exact, walks

LAYOUTS = ["sketch", "summary", "full"]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_get_gives_the_values_as_given_after_dtypes_are_merged(path, layout):
    rows = [
        np.array([2**62 + 1, 0, -(2**62) - 1], "i8"),
        np.array([2**64 - 1, 1, 2], "u8"),
        np.array([0.1, 0.2, 0.7], "f4"),
        np.array([0.1, 0.2, 0.7], "f8"),
        np.array([-128, 0, 127], "i1"),
    ]
    with coconut_lsm.open(path, 3, layout=layout) as index:
        for row in rows:
            index.add(row)
        index.compact()
        assert [index.get(id_).tolist() for id_ in range(5)] == [row.tolist() for row in rows]


def test_get_follows_the_order_of_the_ids_and_returns_a_copy(path):
    with coconut_lsm.open(path, 8) as index:
        index.add(rows := walks(5, 8))
        index.get([3])[:] = 0
        assert np.array_equal(index.get([3, 0, 3]), rows[[3, 0, 3]])
        assert (index.get(np.int32(2)).shape, index.get([]).shape) == ((8,), (0, 8))
        with pytest.raises(KeyError, match="99"):
            index.get([0, 99])
        assert [id_ in index for id_ in (4, 5, "4", 0.5, None, 2**70)] == [True] + [False] * 5


def test_ids_span_the_whole_of_int64(path):
    ids, rows = [-(2**63), -1, 2**53 + 1, 2**63 - 1], walks(4, 8)
    with coconut_lsm.open(path, 8) as index:
        index.add(rows, ids)
    with coconut_lsm.open(path) as index:
        assert index.search(rows).ids.ravel().tolist() == ids
        with pytest.raises(InputError, match="automatic ids have run out"):
            index.add(rows[0])
        assert index.delete(ids) == 4


def test_stored_settings_may_be_left_out_but_must_not_disagree(path):
    stored = {"length": 8, "normalize": False, "layout": "full", "summary": "dft"}
    stored |= {"segments": 4, "leaf_size": 10}
    coconut_lsm.open(path, **stored).close()
    for name, other in zip(stored, [9, True, "sketch", "sax", 16, 64], strict=True):
        with pytest.raises(InputError, match=f"{name}={stored[name]!r}, not {other!r}"):
            coconut_lsm.open(path, **{name: other})
    with pytest.raises(InputError, match=r"coconut_lsm.open\(\)"):
        coconut_lsm.open_recordings(path)
    with coconut_lsm.open(path) as index:
        assert json.loads(json.dumps(index.stats())).items() >= stored.items()


def test_the_longest_series_and_label_are_accepted(path):
    rows, label = walks(3, 65_536), "x" * 65_535
    with coconut_lsm.open(path, 65_536) as index:
        index.add(rows, labels=[None, label, "\ud800"])
        assert_exact(index.search(rows[1], 2), rows, rows[1], 2)
        assert index.search(rows).labels.ravel().tolist() == [None, label, "\ud800"]


def test_a_recording_is_stored_once_rather_than_as_windows(path):
    samples = walks(1, 50_000)[0]
    with coconut_lsm.open_recordings(path, 256, sync=False) as ward:
        for chunk in np.array_split(samples, 37):
            ward.append("bed", chunk)
        ward.compact()
        assert sum(file.stat().st_size for file in path.iterdir()) <= 64 * len(ward)
        assert ward.search(samples[1300:1556]).offsets.tolist() == [1300]


@pytest.mark.parametrize("misuse", [lambda index: index.delete([0]), lambda index: index.close()])
def test_a_source_that_writes_to_the_index_it_is_loading_is_refused(path, misuse):
    def source():
        yield [[1, 2, 3]]
        misuse(index)

    with coconut_lsm.open(path, 3) as index:
        with pytest.raises(coconut_lsm.InputError, match="in the middle of a write"):
            index.load(source())
        assert index.add([3, 2, 1]).tolist() == [0]


@pytest.mark.parametrize("opener", [coconut_lsm.open, coconut_lsm.open_recordings])
def test_an_index_and_its_snapshot_show_their_path_and_refuse_to_be_pickled(path, opener):
    with opener(path, 8) as index, index.snapshot() as snapshot:
        for handle in (index, snapshot):
            with pytest.raises(TypeError, match=r"cannot be pickled\. Open"):
                pickle.dumps(handle)
    for handle in (index, snapshot):
        assert repr(handle) == f"<{type(handle).__name__} {str(path)!r}, length 8>"


def test_deleting_everything_leaves_no_run_and_no_log(path):
    with coconut_lsm.open(path, 8) as index:
        ids = index.add(walks(100, 8))
        index.flush()
        index.delete(ids)
    assert sorted(file.name for file in path.iterdir()) == ["LOCK", "MANIFEST"]
    with coconut_lsm.open(path) as index:
        assert index.add(walks(1, 8)).tolist() == [100]
