import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coconut_lsm.lsm.compaction import levels as policy
from coconut_lsm.lsm.compaction.levels import LogUse

SIZES = st.lists(st.integers(1, 10**9) | st.integers(1, 100), max_size=40)
LARGE = policy.SMALL_LOG


def settle(sizes):
    """Do every merge that is due, in place, and return how many rows they moved."""
    moved = 0
    while merge := policy.next_merge(sizes, [0] * len(sizes)):
        assert len(merge) > 1 and merge.step == 1 and merge.stop < len(sizes)
        sizes[merge.start : merge.stop] = [sum(sizes[merge.start : merge.stop])]
        moved += sizes[merge.start]
    return moved


@given(SIZES)
def test_merging_neighbours_ends_with_logarithmically_few_runs(sizes):
    settle(sizes)
    assert len(sizes) <= policy.LEVEL_0_RUNS + math.log(max(1, sum(sizes)), policy.GROWTH)


def test_a_long_stream_rewrites_each_row_a_logarithmic_number_of_times():
    sizes, moved, flushes = [], 0, 5000
    for _ in range(flushes):
        sizes.append(1)
        moved += settle(sizes)
        assert len(sizes) < policy.MOST_RUNS
    assert flushes < moved < 2 * flushes * math.log2(flushes)


@given(SIZES)
def test_each_level_above_zero_is_one_run_that_outweighs_all_newer_ones(sizes):
    levels = policy.levels(sizes)
    deep = [level for level in levels if level]
    assert levels == [*range(len(deep), 0, -1), *[0] * (len(sizes) - len(deep))]
    assert all(sizes[i] >= policy.GROWTH * sum(sizes[i + 1 :]) for i in range(len(deep)))


def test_a_run_with_many_dead_rows_is_rewritten_alone():
    assert policy.next_merge([900, 90, 9], [0, policy.MOST_WASTE, 0]) == range(1, 2)
    assert policy.next_merge([900, 90, 9], [0, policy.MOST_WASTE / 2, 0]) is None


@pytest.mark.parametrize(
    ("logs", "by_a_merge", "by_compact"),
    [
        ([LogUse(LARGE, 100, 100, 0)], [False], [False]),
        ([LogUse(LARGE, 100, 99, 0)], [False], [True]),
        ([LogUse(LARGE, 100, 100, 1)], [False], [True]),
        ([LogUse(LARGE, 100, 40, 0)], [True], [True]),
        ([LogUse(9, 9, 9, 0), LogUse(LARGE, 9, 9, 0)], [False, False], [False, False]),
        ([LogUse(9, 9, 9, 0), LogUse(9, 9, 9, 0)], [True, True], [True, True]),
    ],
)
def test_series_move_only_out_of_wasteful_or_many_small_logs(logs, by_a_merge, by_compact):
    assert policy.logs_to_rewrite(logs, thorough=False) == by_a_merge
    assert policy.logs_to_rewrite(logs, thorough=True) == by_compact
