"""Searches skip what they can, as `Hits.stats` shows, and stay exact on hard data."""

import numpy as np
import pytest

import coconut_lsm
from tests import oracle
from tests.oracle import assert_exact, walks

SIZES = [9000, 3000, 900, 300]


@pytest.fixture
def tiered(path, kernel_set):
    """Runs of SIZES rows, whose times are their places."""
    batches = np.split(walks(sum(SIZES), 64), np.cumsum(SIZES)[:-1])
    with coconut_lsm.open(path, 64, threads=1, sync=False) as index:
        for place, batch in enumerate(batches):
            index.add(batch, times=place)
            index.flush()
        assert [run["rows"] for run in index.stats()["runs"]] == SIZES
        yield index


def test_a_shared_best_so_far_visits_fewer_rows_than_each_run_alone(tiered):
    queries = walks(10, 64, 1)
    shared = tiered.search(queries, 10).stats
    alone = [tiered.search(queries, 10, since=run, until=run + 1).stats for run in range(4)]
    assert [stats["runs_visited"] for stats in [shared, *alone]] == [4, 1, 1, 1, 1]
    for stage in ("passed_envelope", "passed_summary", "series_read"):
        assert shared[stage] < sum(stats[stage] for stats in alone)


def test_each_stage_of_the_cascade_passes_fewer_rows(tiered):
    stats = tiered.search(walks(10, 64, 1)).stats
    assert 10 * len(tiered) > stats["passed_envelope"] > 5 * stats["passed_summary"]
    assert stats["passed_summary"] > stats["passed_sketch"] >= stats["series_read"] >= 10
    assert tiered.search(walks(1, 64, 1), dtw=3).stats["series_read"] < len(tiered) / 4


def test_runs_that_a_filter_rules_out_are_not_visited(tiered):
    def visited(**filters):
        return tiered.search(np.arange(64), **filters).stats["runs_visited"]

    assert [visited(since=2), visited(until=1), visited(since=1, until=1)] == [2, 1, 0]
    assert [visited(last=300), visited(last=301), visited(among=[5, 6])] == [1, 2, 1]


def test_more_leaves_never_give_a_worse_answer(tiered):
    queries = walks(4, 64, 1)
    answers = [tiered.search(queries, 5, leaves=leaves) for leaves in (1, 2, 3, 10, 10**6)]
    assert answers[0].stats["leaves_visited"] == 4 * len(SIZES)
    assert (np.diff([hits.distances for hits in answers], axis=0) <= 0).all()
    oracle.assert_same(answers[-1], tiered.search(queries, 5))


@pytest.mark.parametrize("layout", ["sketch", "summary"])
@pytest.mark.parametrize(
    ("scale", "level"), [(1, 1024), (1e-4, 1), (1, -1e12), (1e-120, 0), (1e140, 1e145)]
)
def test_raw_values_far_from_zero_and_unit_scale_are_exact_and_pruned(
    path, kernel_set, layout, scale, level
):
    query, *rows = walks(3000, 64, dtype="f8") * scale + level
    with coconut_lsm.open(path, 64, normalize=False, layout=layout, sync=False) as index:
        index.add(rows)
        for dtw in (0, 2):
            hits, truth = index.search(query, 5, dtw=dtw), oracle.distances(rows, query, False, dtw)
            assert hits.ids.tolist() == np.argsort(truth)[:5].tolist()
            np.testing.assert_allclose(hits.distances, np.sort(truth)[:5], 1e-9)
            assert level == -1e12 or hits.stats["series_read"] < len(rows) / 4


def test_raw_series_of_all_magnitudes_share_one_index(path, kernel_set):
    rows = walks(600, 20, dtype="f8") * np.logspace(-140, 140, 15).repeat(40)[:, None]
    with coconut_lsm.open(path, 20, normalize=False, sync=False) as index:
        index.add(rows)
        for query in [*rows[::43] * 1.01, np.zeros(20)]:
            truth = np.sort(oracle.distances(rows, query, False))
            np.testing.assert_allclose(index.search(query, 3).distances, truth[:3], 1e-9)


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("length", [4099, 65_536])
def test_long_spiky_series_do_not_overflow_the_integer_kernels(path, kernel_set, length, normalize):
    """One dip puts all other points of a sketch at its highest step."""
    random = np.random.default_rng(0)
    rows = random.standard_normal((24, length), "f4")
    rows[np.arange(18), random.integers(3, size=18) * 999] = np.repeat([-1e5, 1e5, -300], 6)
    rows[18:] = np.sign(rows[18]) + 0.01 * rows[18:]
    with coconut_lsm.open(path, length, normalize=normalize, sync=False) as index:
        index.add(rows)
        for query in rows[::6] + random.standard_normal(length) * 0.01:
            assert_exact(index.search(query, 2), rows, query, 2, normalize=normalize)
