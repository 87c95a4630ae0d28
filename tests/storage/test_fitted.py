"""Runs get a fitted stage where it pays, and it follows the data."""

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import CorruptionError, kernels
from coconut_lsm.storage import fitted, manifest
from coconut_lsm.storage.folder import Folder
from coconut_lsm.summary import _fitting
from tests import oracle
from tests.lsm.test_verify import add_one, assert_reported, forge, swap_ends

ROWS = 5000


@pytest.fixture(autouse=True)
def small_runs_count(monkeypatch):
    monkeypatch.setattr(fitted, "MIN_FITTED_ROWS", 1024)


def slices(index):
    return [len(live.run.columns.get("fitted_basis", ())) for live in index._view().runs]


def high_band(rows, seed=0, length=128):
    return oracle.banded(rows, length, 0.2, 0.3, seed)


def passed(index, queries):
    return index.search(queries, 3).stats["passed_summary"] / len(queries)


@pytest.mark.parametrize("options", [{}, {"normalize": False}, {"channels": 2}], ids=str)
def test_answers_stay_exact_beside_filters_deletes_and_odd_rows(kernel_set, path, options):
    shape = (2, 64) if "channels" in options else (128,)
    rows, queries = high_band(ROWS).reshape(-1, *shape), high_band(5, 1).reshape(-1, *shape)
    rows[::500, ..., :] = 1
    rows[1::500, ..., 7] = 1e6
    queries[1], queries[2] = rows[1] + queries[1], rows[2] + queries[2] / 10
    with coconut_lsm.open(path, shape[-1], sync=False, **options) as index:
        index.add(rows, times=np.arange(ROWS))
        index.flush()
        index.delete(range(0, ROWS, 7))
        assert slices(index)[0]
        index.verify()
        ids = np.setdiff1d(np.arange(1, 4000), np.arange(0, ROWS, 7))
        together = index.search(queries, 5, until=4000)
        for query, found in zip(queries, together.ids, strict=True):
            hits = index.search(query, 5, until=4000)
            oracle.assert_exact(
                hits, rows[ids], query, 5, ids, normalize="normalize" not in options
            )
            assert hits.ids.tolist() == found.tolist()


def test_each_run_fits_its_own_rows_and_noise_gets_no_stage(path):
    kinds = [high_band(ROWS), oracle.banded(ROWS, 128, 0.35, 0.45), oracle.banded(ROWS, 128, 0, 1)]
    with coconut_lsm.open(path, 128, sync=False, threads=1) as index:
        for rows in kinds[:2]:
            index.add(rows)
            index.flush()
        queries = np.r_[high_band(3, 1), oracle.banded(3, 128, 0.35, 0.45, 1)]
        assert passed(index, queries) < ROWS / 5
        index.compact()
        assert passed(index, queries) < ROWS / 3
        index.add(kinds[2])
        index.flush()
        assert slices(index)[1:] == [0]


def test_a_memtable_borrows_the_basis_only_where_summaries_fail(path):
    for make, borrows in [(high_band, True), (lambda *a: oracle.walks(a[0], 128, a[1]), False)]:
        with coconut_lsm.open(path / str(borrows), 128, sync=False) as index:
            index.add(make(ROWS, 0))
            index.flush()
            index.add(make(ROWS, 1))
            with coconut_lsm.open(path / str(borrows), read_only=True) as reader:
                assert bool(slices(index)[1]) == bool(slices(reader)[1]) == borrows
            index.verify()
            query, rows = make(1, 2)[0], np.r_[make(ROWS, 0), make(ROWS, 1)]
            oracle.assert_exact(index.search(query, 5), rows, query, 5)


def test_windows_get_a_stage_and_those_that_reach_into_an_older_run_are_kept(kernel_set, path):
    signal = oracle.band_passed((2, 20_000), 0.3, 0.36)
    signal[0, 7000] = np.nan
    with coconut_lsm.open_recordings(path, 64, channels=2, sync=False, threads=1) as index:
        for chunk in np.split(signal, [100], axis=1):
            index.append("one", chunk)
            index.flush()
        assert slices(index)[1]
        index.verify()
        offsets, windows = oracle.windows(signal, 64)
        noise = oracle.band_passed((2, 64), 0.3, 0.36, 1) / 3
        for query in (signal[:, 80:144] + noise, signal[:, 3000:3064] + noise):
            hits = index.search(query, 3)
            oracle.assert_greedy(hits, {"one": (offsets, oracle.distances(windows, query))}, 16, 3)
            assert kernel_set == "baseline" or hits.stats["samples_scanned"] == 0


def test_every_kernel_set_verifies_the_windows_that_another_wrote(path, monkeypatch):
    with coconut_lsm.open_recordings(path, 128, sync=False) as index:
        index.append("one", oracle.band_passed(6000, 0.3, 0.36))
        index.flush()
        assert slices(index)[0]
    for name in kernels.available():
        monkeypatch.setenv("COCONUT_KERNELS", name)
        with coconut_lsm.open_recordings(path, read_only=True) as index:
            index.verify()
    forge(path, manifest.read(Folder(str(path))), "fitted_cells", swap_ends)
    with coconut_lsm.open_recordings(path) as index, pytest.raises(CorruptionError, match="cell"):
        index.verify()


@pytest.mark.filterwarnings("error")
def test_a_sample_that_leaves_no_rest_gives_sound_edges():
    """As that of one steady tone can. A NaN edge would hide the rows of any other tone."""
    terms = np.random.default_rng(0).standard_normal((15, 1024))
    assert _fitting._edges(terms, np.zeros(1024))[-1].tolist() == [0] * 14 + [np.inf]


@pytest.fixture
def content(path):
    with coconut_lsm.open(path, 128, sync=False) as index:
        index.load(high_band(2000))
    return manifest.read(Folder(str(path)))


@pytest.mark.parametrize(
    ("name", "change", "fault"),
    [
        ("fitted_basis", lambda basis: np.add.at(basis, (0, 3, 9), 300), "not orthonormal"),
        ("fitted_edges", lambda edges: swap_ends(edges[0, 0]), "cells that are out of order"),
        ("fitted_error", lambda error: error.fill(0), "wrong fitted cell"),
        ("fitted_cells", add_one((-1, 2, 5)), "wrong fitted cell"),
    ],
)
def test_verify_finds_a_stage_that_was_written_wrongly(path, content, name, change, fault):
    forge(path, content, name, change)
    assert_reported(path, fault)


def flip(path, name):
    entry = manifest.read(Folder(str(path))).runs[0]
    offset, dtype, shape = entry.description.columns[name]
    with open(path / entry.name, "r+b") as file:
        file.seek(place := offset + np.prod(shape) * np.dtype(dtype).itemsize // 4)
        byte = file.read(1)[0]
        file.seek(place)
        file.write(bytes([byte ^ 64]))


@pytest.mark.parametrize("name", ["fitted_basis", "fitted_edges", "fitted_error", "fitted_cells"])
def test_a_damaged_stage_is_never_an_answer(kernel_set, path, content, name):
    flip(path, name)
    with coconut_lsm.open(path, read_only=True) as index, pytest.raises(CorruptionError):
        index.search(high_band(8, 1))


def test_a_merge_checks_a_run_that_its_own_process_wrote(path):
    index = coconut_lsm.open(path, 128, sync=False)
    index.load(high_band(2000))
    index.search(high_band(1, 1))
    flip(path, "fine")
    index.add(high_band(10, 2))
    with pytest.raises(coconut_lsm.CoconutError, match="checksum"), index:
        index.compact()
