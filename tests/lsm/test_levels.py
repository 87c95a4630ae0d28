import pytest

from coconut_lsm.lsm.compaction import levels
from coconut_lsm.lsm.compaction.levels import LogUse

LARGE = levels.SMALL_LOG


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
