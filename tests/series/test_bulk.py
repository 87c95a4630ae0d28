"""`load` and `ingest`."""

import os
import time

import numpy as np
import pandas as pd
import pytest

import coconut_lsm
from coconut_lsm import Batch, InputError
from coconut_lsm.series import sources
from tests.lsm.shrinking import shrink
from tests.oracle import assert_exact, walks


@pytest.fixture(params=["sketch", "summary", "full"])
def index(request, path, monkeypatch):
    shrink(monkeypatch)
    with coconut_lsm.open(path, 16, layout=request.param, memory="64KB", sync=False) as index:
        yield index


def test_load_reports_the_progress_of_an_array_and_of_batches(index, monkeypatch):
    rows, steps = walks(250, 16).astype("f8"), []
    monkeypatch.setattr(sources, "BATCH_BYTES", rows[:100].nbytes)
    index.load(rows, progress=lambda *step: steps.append(step))
    assert steps == [(12_800, 32_000), (25_600, 32_000), (32_000, 32_000)]
    index.load([Batch(rows, ids=np.arange(250, 500))], progress=lambda *step: steps.append(step))
    assert steps[3:] == [(12_800, None), (25_600, None), (32_000, None)]
    assert np.array_equal(index.get(range(500)), np.vstack([rows, rows]))


def test_a_load_of_recordings_reports_its_progress(path):
    batches, steps = [Batch(np.arange(10.0), recording=name) for name in "ab"], []
    with coconut_lsm.open_recordings(path, 4) as ward:
        ward.load(batches, progress=lambda *step: steps.append(step))
    assert steps == [(80, None), (160, None)]


def test_load_takes_arrays_files_and_memmaps_into_a_filled_index(index, path, tmp_path):
    rows, file = walks(4000, 16), tmp_path / "rows.npy"
    assert index.load(rows[:1500]) == 1500
    index.add(rows[1500:1510])
    np.save(file, rows[1510:3000])
    assert index.load(file) == 1490
    np.save(file, rows[3000:])
    assert index.load(np.load(file, mmap_mode="r")) == 1000
    file.unlink()
    index.close()
    with coconut_lsm.open(path) as again:
        assert np.array_equal(again.get(range(4000)), rows)
        assert_exact(again.search(rows[1505], 20), rows, rows[1505], 20)
    assert not list(path.glob("*.spill"))


def broken(rows):
    yield Batch(rows, ids=np.arange(len(rows)))
    raise RuntimeError("the source broke")


@pytest.mark.parametrize(
    ("source", "error", "cause"),
    [
        (lambda rows: np.vstack([rows, [np.nan] * 16]), InputError, "row 2000 has a NaN"),
        (lambda rows: iter([rows, rows[:, :9]]), InputError, "length 9"),
        (
            lambda rows: [Batch(rows, ids=np.arange(2000)), Batch(rows[:2], ids=np.array([-1, 5]))],
            InputError,
            "row 2001 has the repeated id 5",
        ),
        (
            lambda rows: [
                Batch(rows, times=np.arange(2000)),
                Batch(rows[:1], times=["2024-01-01"]),
            ],
            InputError,
            "dates",
        ),
        (broken, RuntimeError, "the source broke"),
    ],
)
def test_a_load_that_fails_changes_nothing(index, path, source, error, cause):
    index.add(old := walks(10, 16, 1))
    index.flush()
    files = sorted(os.listdir(path))
    with pytest.raises(error, match=cause):
        index.load(source(walks(2000, 16)))
    assert sorted(os.listdir(path)) == files
    assert len(index) == 10 and np.array_equal(index.get(range(10)), old)
    assert index.add(old[0], times="2024-01-01").tolist() == [10]


def test_searches_see_none_of_a_load_until_they_see_all_of_it(index):
    index.add(rows := walks(500, 16))

    def source():
        for _ in range(3):
            yield rows
            assert index.search(rows[0], 2).distances[1] > 0

    assert index.load(source()) == 1500
    assert index.search_within(rows[0], 0).ids.tolist() == [0, 500, 1000, 1500]


def test_a_failed_load_of_recordings_changes_nothing(path):
    samples = walks(1, 3000)[0]
    with coconut_lsm.open_recordings(path, 16, memory="64KB") as ward:
        ward.append("a", samples[:100])
        with pytest.raises(InputError, match="infinity"):
            ward.load([Batch(samples, recording="a"), Batch(np.array([np.inf]), recording="b")])
        assert ward.recordings() == {"a": 100} and not list(path.glob("*.spill"))


def test_ingest_takes_series_and_batches_of_any_dtype_in_order(index):
    rows = np.rint(10 * walks(900, 16))
    items = [rows[0], rows[1].tolist(), rows[:0], rows[2:9].astype("i2"), rows[9:800], *rows[800:]]
    assert index.ingest(iter(items)) == 900
    assert index.ingest(pd.DataFrame(rows[:5])) == 5
    assert np.array_equal(index.get(range(905)), [*rows, *rows[:5]])


def test_ingest_copies_a_buffer_that_its_source_reuses(index):
    rows, buffer = walks(30, 16), np.empty(16, "f4")
    index.ingest(np.add(row, 0, out=buffer) for row in rows)
    assert np.array_equal(index.get(range(30)), rows)


def test_ingest_stores_as_it_goes(index):
    def source():
        for number, row in enumerate(walks(400, 16)):
            assert number - len(index) < 200
            yield row

    assert index.ingest(source()) == 400


def test_a_stream_that_fails_keeps_all_before_it_and_says_so(index):
    rows = walks(7, 16)
    with pytest.raises(InputError, match=r"item 7 .*NaN.* 7 series before it were stored"):
        index.ingest([*rows, [np.nan] * 16, rows[0]])
    with pytest.raises(ZeroDivisionError):
        index.ingest(rows[0] * (1 / divisor) for divisor in (2, 1, 0))
    assert len(index) == 9


def test_a_burst_is_stored_while_its_source_is_silent(path):
    def source():
        yield from walks(5, 16)
        deadline = time.monotonic() + 30
        while len(index) < 5:
            assert time.monotonic() < deadline
            time.sleep(0.01)
        yield from walks(2, 16)

    with coconut_lsm.open(path, 16, sync=False) as index:
        assert index.ingest(source()) == len(index) == 7


def test_a_burst_that_cannot_be_stored_fails_its_stream(path):
    def source():
        yield from walks(2, 16)
        time.sleep(0.7)

    with coconut_lsm.open(path, 16, sync=False) as index:
        index.add(np.arange(16), 2**63 - 1)
        with pytest.raises(InputError, match="ids have run out"):
            index.ingest(source())
