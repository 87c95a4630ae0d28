import os

import dask.array as da
import numpy as np
import pytest

from coconut_lsm import Batch, InputError
from coconut_lsm.cluster import writing
from tests.cluster.conftest import LENGTH, assert_same
from tests.oracle import walks

ROWS, QUERIES = walks(1000, LENGTH), walks(2, LENGTH, seed=1)


@pytest.fixture(autouse=True)
def small_messages(monkeypatch):
    monkeypatch.setattr(writing, "MESSAGE_BYTES", 16_000)


def test_arrays_files_and_batches_load_as_into_one_index(index, single, tmp_path, path):
    np.save(tmp_path / "rows.npy", ROWS[:300])
    batches = [
        Batch(
            ROWS[300:500],
            labels=["é", "\udc80"] * 100,
            times=np.arange(200),
            ids=np.arange(250, 450),
        ),
        Batch(ROWS[500:600]),
    ]
    for each in (index, single):
        assert [each.load(s) for s in (tmp_path / "rows.npy", batches, ROWS[:0])] == [300, 300, 0]
        assert each.add(ROWS[600:], times=7).tolist() == list(range(550, 950))
    for options in ({}, {"last": 555}):
        pair = [each.search(QUERIES, 1000, **options) for each in (index, single)]
        assert_same(*pair, times=False)
    assert_same(index.search(QUERIES, 50, until=100), single.search(QUERIES, 50, until=100))
    assert not list((path / "staging").iterdir())


def test_a_stream_may_fill_one_array_again_and_again(index):
    def stream(buffer):
        for start in range(0, 30, 10):
            buffer[:] = ROWS[start : start + 10]
            yield buffer

    index.load(stream(np.empty((10, LENGTH), np.float32)))
    np.testing.assert_array_equal(index.get(range(30)), ROWS[:30])


@pytest.mark.parametrize("misuse", [lambda index: index.add(ROWS[0]), lambda index: index.close()])
def test_a_source_that_writes_to_the_index_it_is_loading_is_refused(index, misuse):
    def source():
        yield ROWS[:5]
        misuse(index)

    with pytest.raises(InputError, match="in the middle of a write"):
        index.load(source())
    assert index.add(ROWS[0]).tolist() == [0]


def test_a_dask_array_is_computed_on_the_workers_and_keeps_its_order(index):
    here = os.getpid()

    def elsewhere(chunk):
        assert os.getpid() != here
        return chunk

    array = da.from_array(ROWS, chunks=(300, 20)).map_blocks(elsewhere, meta=ROWS[:0])
    assert index.load(array) == 1000
    np.testing.assert_array_equal(index.get(range(1000)), ROWS, strict=True)
    assert sorted(index.search(QUERIES[0], 9, last=3).ids) == [997, 998, 999]


def test_a_dask_array_may_have_chunks_of_unknown_size(index):
    array, kept = da.from_array(ROWS, chunks=(300, -1)), ROWS[ROWS[:, 0] > 0]
    assert index.load(array[array[:, 0] > 0]) == len(kept)
    np.testing.assert_array_equal(index.get(range(len(kept))), kept)


def test_a_fault_late_in_a_load_changes_no_shard(index, path):
    spoiled = ROWS.copy()
    spoiled[987, 1] = np.inf
    repeated = [Batch(ROWS[:500]), Batch(ROWS[:2], ids=np.array([900, 3]))]
    clocks = [Batch(ROWS[:1], times=np.array([5], kind)) for kind in ("i8", "M8[ns]")]
    shrunk = da.from_array(ROWS, chunks=(500, -1)).map_blocks(lambda chunk: chunk[1:])
    for message, source in (
        ("row 987 has an infinity", spoiled),
        ("row 987 has an infinity", da.from_array(spoiled, chunks=(300, -1))),
        ("row 501 has the repeated id 3", repeated),
        ("keeps its times as integers", clocks),
        ("has length 7.*length 32", da.zeros((5, 7))),
        ("has 499 rows", shrunk),
    ):
        with pytest.raises(InputError, match=message):
            index.load(source)
    assert len(index) == 0 and not list((path / "staging").iterdir())
    assert index.add(ROWS[0]).tolist() == [0]
