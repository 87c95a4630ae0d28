"""Times, bands and the shape of an answer. The state machines combine the filters."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

import coconut_lsm
from tests.oracle import assert_exact, assert_same, walks

ROWS = walks(30, 100)
NOON = np.datetime64("2024-03-01T12:00", "ns")
EAST = datetime.timezone(datetime.timedelta(hours=5, minutes=30))


@pytest.fixture
def index(path):
    with coconut_lsm.open(path, 100, sync=False) as index:
        yield index


def test_every_spelling_of_a_moment_is_that_moment(index):
    spellings = [
        *("2024-03-01T12:00:00Z", "2024-03-01 12:00", "2024-03-01T07:00:00.000-05:00"),
        datetime.datetime(2024, 3, 1, 12),
        datetime.datetime(2024, 3, 1, 17, 30, tzinfo=EAST),
        pd.Timestamp("2024-03-01 17:30", tz=EAST),
        np.datetime64("2024-03-01T12", "h"),
    ]
    index.add(ROWS[:7], times=spellings)
    index.add(ROWS[7:9], times=pd.Series([spellings[5]] * 2))
    index.add(ROWS[9], times=NOON - 1)
    for noon in spellings:
        assert np.array_equal(index.search(ROWS[0], 99, since=noon).times, [NOON] * 9)
        assert index.search(ROWS[0], 99, until=noon).ids.tolist() == [9]


def test_the_default_time_is_that_of_arrival(index):
    before = datetime.datetime.now(EAST)
    index.add(ROWS)
    assert len(index.search(ROWS[0], since=before)) == 1
    assert len(index.search(ROWS[0], until=before)) == 0


def test_integer_times_span_the_whole_of_int64(index):
    low, high = -(2**63), 2**63 - 1
    index.add(ROWS[:3], times=[high, 0, low])
    for window, times in [
        ({"since": high}, [high]),
        ({"until": low}, []),
        ({"since": low, "until": high}, [low, 0]),
    ]:
        assert sorted(index.search(ROWS[0], 3, **window).times.tolist()) == times
    assert [index.expire(low), index.expire(high)] == [0, 2]


@pytest.mark.parametrize(
    ("share", "points"), [(0.0, 0), (0.001, 1), (0.07, 7), (np.float32(0.07), 7), (1.0, 99)]
)
def test_a_share_of_the_length_is_rounded_up_to_points(index, share, points):
    index.add(ROWS[1:])
    assert_exact(index.search(ROWS[0], 29, dtw=share), ROWS[1:], ROWS[0], dtw=points)


def test_a_large_batch_of_queries_answers_as_each_alone(index):
    index.add(walks(3000, 100))
    together = index.search(queries := walks(300, 100, 1), 3)
    assert together.ids.tolist() == [index.search(query, 3).ids.tolist() for query in queries]
    for hits, query in zip(index.search_within(queries, 4), queries, strict=True):
        assert_same(hits, index.search_within(query, 4))


def test_no_queries_and_boundless_questions_have_plain_answers(index):
    index.add(ROWS)
    assert index.search(ROWS[:0], 3).ids.shape == (0, 3)
    assert index.search_within(ROWS[:0], 1) == []
    for radius in (np.inf, 1e308, 10**400):
        assert_same(index.search_within(ROWS[0], radius), index.search(ROWS[0], 2**63 - 1))


def test_hits_print_tabulate_and_pickle_after_the_index_is_closed(index):
    index.add(ROWS[:2], [5, 6], times=[1, 2], labels=["beat", None])
    hits = index.search(ROWS[:2], 2)
    index.close()
    table = pickle.loads(pickle.dumps(hits)).to_pandas()
    assert table[["query", "rank", "id", "time"]].values.tolist() == [
        [0, 1, 5, 1],
        [0, 2, 6, 2],
        [1, 1, 6, 2],
        [1, 2, 5, 1],
    ]
    assert "4 for 2 queries" in repr(hits) and "'beat'" in repr(hits)
