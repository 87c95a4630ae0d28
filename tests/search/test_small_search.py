"""A search of few rows seeds from the nearest summaries, and reads its series only at the end."""

import numpy as np
import pytest

import coconut_lsm
from tests.oracle import assert_exact, walks

LENGTH = 64


@pytest.mark.parametrize("rows", [1, 13, 64, 65, 1000, 4096, 4097])
def test_the_hits_are_exact_on_either_side_of_each_limit(rows, kernel_set):
    stored = walks(rows, LENGTH)
    with coconut_lsm.open(None, LENGTH) as index:
        index.add(stored)
        for query in [stored[0], np.ones(LENGTH), *walks(2, LENGTH, seed=1)]:
            for k in (1, 10, 32, 33):
                assert_exact(index.search(query, k), stored, query, k)


def test_the_nearest_rows_may_be_dead_filtered_out_or_in_other_runs(kernel_set):
    stored = walks(1500, LENGTH)
    query = walks(1, LENGTH, seed=1)[0]
    with coconut_lsm.open(None, LENGTH) as index:
        index.add(stored[:900])
        index.flush()
        index.add(stored[900:1490])
        for row in stored[1490:]:
            index.add(row)
        dead = index.search(query, 100).ids
        index.delete(dead)
        live = np.setdiff1d(np.arange(len(stored)), dead)
        assert_exact(index.search(query, 10), stored[live], query, 10, live)
        among = live[::2]
        assert_exact(index.search(query, 10, among=among), stored[among], query, 10, among)


def test_few_sketches_and_hardly_more_than_k_series_are_read():
    if not coconut_lsm.kernel_info()["compiled"]:
        pytest.skip("the NumPy kernels treat all searches alike")
    with coconut_lsm.open(None, 256) as index:
        index.add(walks(1000, 256))
        stats = [index.search(query, 10).stats for query in walks(50, 256, seed=1)]
    assert np.mean([one["passed_summary"] for one in stats]) < 90
    assert np.mean([one["series_read"] for one in stats]) < 14
