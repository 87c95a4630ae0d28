"""The merge policy alone, on sizes, with the constants that ship."""

import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coconut_lsm.lsm.compaction import levels
from coconut_lsm.lsm.compaction.levels import Levels, LogUse, Merge, RunSize, capacity

MB, MOST, LARGE = 1 << 20, levels.MOST_RUN_BYTES, levels.SMALL_LOG
SIZES = st.integers(0, 33).flatmap(lambda bits: st.integers(0, 1 << bits))
SIZES |= st.sampled_from([MOST // 4, MOST // 2, MOST, MOST + 1])
RUN = st.builds(
    RunSize, st.just(0) | st.integers(0, 9), SIZES, st.sampled_from([0, 0, 0, 0.1, 0.3, 1])
)
RUNS = st.lists(RUN, max_size=30).map(lambda runs: sorted(runs, key=lambda run: -run.level))


def carry_out(runs, merge):
    """Changes `runs`, once the merge has kept every rule. Returns the bytes that it writes."""
    start, stop = merge.places.start, merge.places.stop
    assert merge.places.step == 1 and 0 <= start < stop <= len(runs), "only neighbours merge"
    inputs = runs[start:stop]
    size = sum(run.size for run in inputs)
    assert merge.level >= max(run.level for run in inputs), "rows only move down"
    assert len(inputs) == 1 or (merge.rewrites and size <= MOST)
    runs[start:stop] = [RunSize(merge.level, size, 0 if merge.rewrites else inputs[0].waste)]
    assert all(older.level >= newer.level for older, newer in itertools.pairwise(runs))
    return size if merge.rewrites else 0


def settle(runs):
    written = 0
    for _ in range(20 * len(runs) + 1):
        if not (merge := Levels(runs).next_merge()):
            return written
        written += carry_out(runs, merge)
    raise AssertionError(f"merging does not end: {runs}")


@settings(max_examples=300)
@given(RUNS, st.lists(SIZES, max_size=12))
def test_merges_keep_the_rules_and_end_with_every_level_within_its_capacity(runs, arrivals):
    for new in [[], *([RunSize(0, size)] for size in arrivals)]:
        runs += new
        settle(runs)
        assert all(run.waste < levels.MOST_WASTE for run in runs)
        for level, some in itertools.groupby(runs, lambda run: run.level):
            sizes = [run.size for run in some]
            assert sum(sizes) <= capacity(level) if level else len(sizes) <= levels.LEVEL_0_RUNS


@pytest.mark.parametrize(("flushed", "most_rewrites"), [(MB // 16, 10), (8 * MB, 7), (180 * MB, 4)])
def test_a_long_stream_is_rewritten_a_few_times_and_leaves_few_runs(flushed, most_rewrites):
    runs, written, count = [], 0, 2000
    for _ in range(count):
        runs.append(RunSize(0, flushed))
        written += settle(runs)
    assert 1 < written / (count * flushed) <= most_rewrites
    assert len(runs) <= 12 + 2 * count * flushed / MOST


def test_a_large_load_is_not_rewritten_for_a_few_small_flushes():
    runs, written = [RunSize(0, 1000 * MB)], 0
    for _ in range(100):
        runs.append(RunSize(0, MB))
        written += settle(runs)
    assert runs[0] == RunSize(6, 1000 * MB) and written < 1000 * MB


def test_level_0_is_merged_once_it_overflows_and_its_newest_run_stays():
    full = [RunSize(0, 1000)] * levels.LEVEL_0_RUNS
    assert Levels(full).next_merge() is None
    assert Levels([*full, full[0]]).next_merge() == Merge(range(len(full)), 1)


@pytest.mark.parametrize(
    ("runs", "merge"),
    [
        ([RunSize(3, MB), RunSize(2, MB, 0.29), RunSize(0, 9)], None),
        ([RunSize(3, MB), RunSize(2, MB, 0.3), RunSize(0, 9)], Merge(range(1, 2), 2)),
        ([RunSize(8, MOST), RunSize(8, MOST // 4 + 1), RunSize(8, MOST // 4)], None),
        ([RunSize(8, MOST), RunSize(8, MOST // 4), RunSize(8, MOST // 4)], Merge(range(1, 3), 8)),
    ],
)
def test_deletes_lead_to_rewriting_a_wasteful_run_or_joining_shrunken_ones(runs, merge):
    assert Levels(runs).next_merge() == merge


@given(RUNS)
def test_a_full_merge_empties_level_0_and_fills_each_run_as_far_as_the_cap_allows(runs):
    start = 0
    while start < len(runs):
        merge = Levels(runs).full_merge(start, len(runs))
        assert merge.places.start == start and merge.rewrites and merge.level
        carry_out(runs, merge)
        start += 1
        assert start == len(runs) or runs[start - 1].size + runs[start].size > MOST


def test_a_full_merge_leaves_out_later_runs_and_goes_to_a_level_with_room():
    runs = [RunSize(2, 3 * MB), RunSize(0, 2 * MB), RunSize(0, 9)]
    assert Levels(runs).full_merge(0, 2) == Merge(range(2), 3)


def test_the_slowdown_starts_from_nothing_and_rises_with_no_step():
    assert {levels.slowdown(runs) for runs in range(levels.SLOW_RUNS + 1)} == {0}
    paces = [1 + levels.slowdown(runs) for runs in range(levels.SLOW_RUNS, 500)]
    assert all(1 < slower / pace < 1.2 for pace, slower in itertools.pairwise(paces))
    assert paces[-1] > 1000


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
    assert levels.logs_to_rewrite(logs, thorough=False) == by_a_merge
    assert levels.logs_to_rewrite(logs, thorough=True) == by_compact
