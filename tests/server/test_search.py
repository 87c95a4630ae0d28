import numpy as np
import pytest

from tests.oracle import assert_nearest, distances, walks
from tests.server.service import NPY, assert_refused, npy

ROWS, QUERIES = walks(300, 8, 1, float), walks(3, 8, 2, float)
IDS = np.arange(-2000, -1700)
DAYS = np.datetime64("1990-01-01") + np.arange(300)
LABELS = ["even", "odd"] * 150


@pytest.fixture
def search(service):
    """Stores the rows as the newest, and searches only them."""
    times = DAYS.astype(str).tolist()
    body = {"series": ROWS.tolist(), "ids": IDS.tolist(), "times": times, "labels": LABELS}
    service.post("/series", body).raise_for_status()
    return lambda **more: service.post(
        "/search", {"queries": QUERIES.tolist(), "last": 300, **more}
    )


@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({}, slice(None)),
        ({"k": 7, "dtw": 2}, slice(None)),
        ({"k": 500, "label": "odd"}, slice(1, None, 2)),
        ({"k": 5, "since": "1990-01-11", "until": "1990-01-31"}, slice(10, 30)),
        ({"k": 5, "last": 20}, slice(280, None)),
        ({"k": 5, "among": IDS[:9].tolist()}, slice(9)),
        ({"k": 5, "among": []}, slice(0)),
        ({"k": 5, "leaves": 10**6}, slice(None)),
        ({"radius": 2}, slice(None)),
        ({"radius": 2.5, "limit": 4, "label": ["even"]}, slice(0, None, 2)),
    ],
)
def test_answers_are_those_of_brute_force(search, options, allowed):
    found = search(**options).json()
    assert list(found) == ["ids", "distances", "times", "labels", "correlations"]
    radius = options.get("radius", np.inf)
    k = options.get("limit", np.inf) if "radius" in options else options.get("k", 1)
    for query, ids, apart, times, labels, _ in zip(QUERIES, *found.values(), strict=True):
        truth = distances(ROWS[allowed], query, dtw=options.get("dtw", 0))
        assert_nearest(np.array(ids), np.array(apart), IDS[allowed], truth, k, radius)
        assert labels == [LABELS[id - IDS[0]] for id in ids]
        assert times == [f"{DAYS[id - IDS[0]]}T00:00:00.000000000Z" for id in ids]


@pytest.mark.parametrize("options", [{"k": 3}, {"radius": 1}])
def test_no_queries_give_no_lists(search, options):
    assert search(queries=[], **options).json()["ids"] == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"k": 0}, "k: "),
        ({"k": 10_001}, "10000"),
        ({"k": 1, "radius": 1}, "k does not fit"),
        ({"epsilon": 1, "radius": 1}, "epsilon does not fit"),
        ({"epsilon": 1, "leaves": 1}, "not both"),
        ({"epsilon": np.inf}, "epsilon must"),
        ({"limit": 1}, "limit does not fit"),
        ({"radius": np.nan}, "radius"),
        ({"dtw": 1.5}, "dtw"),
        ({"exclusion": 1}, "not a field"),
        ({"queries": [[np.nan] * 8]}, "NaN"),
        ({"queries": [[1, 2]]}, "length 2"),
        ({"queries": [[1] * 8] * 1001}, "1,000 queries"),
        ({"queries": [[1] * 8] * 11, "k": 10_000}, "result is too large"),
        ({"queries": [[1] * 8] * 500, "radius": 99}, "more than 200 hits"),
    ],
)
def test_a_bad_or_too_large_search_is_refused_with_its_cause(search, options, cause):
    assert_refused(search(**options), 422, cause)


def test_the_largest_result_arrives_whole(search):
    found = search(queries=walks(500, 8).tolist(), k=200).json()
    assert np.shape(found["distances"]) == (500, 200)


def test_windows_are_found_across_appends_under_any_name(ward):
    samples, name = walks(1, 200, 3, float)[0], "ward 3/../bed é?"
    route = "/recordings/ward%203%2F..%2Fbed%20%C3%A9%3F"
    assert ward.post(route, {"samples": samples[:104].tolist()}).json() == {"start": 0, "stop": 104}
    assert ward.post(route, npy(samples[104:]), NPY).json() == {"start": 104, "stop": 200}
    assert ward.http.get(route).json()["samples"] == samples.tolist()
    asked = {"queries": [samples[100:108].tolist()], "k": 9, "exclusion": 0, "among": name}
    found = ward.post("/search", asked).json()
    assert found["recordings"] == [[name] * 9]
    truth = distances(np.lib.stride_tricks.sliding_window_view(samples, 8), samples[100:108])
    offsets, apart = np.array(found["offsets"][0]), np.array(found["distances"][0])
    assert_nearest(offsets, apart, np.arange(193), truth, 9)
    assert [ward.http.delete(route).json()["deleted"] for _ in range(2)] == [193, 0]
    assert_refused(ward.post("/search", asked), 404, "GET /recordings")
