"""Channels, clocks, correlation and queries of any length, through every route."""

import json

import numpy as np
import pytest

import coconut_lsm
from tests.oracle import walks
from tests.server.service import LINES, NPY, Service, assert_refused, npy

MOTIONS = walks(18, 8, 4, float).reshape(6, 3, 8)
SIGNAL = walks(3, 400, 5, float)
START = "2024-03-01T12:00:00Z"


def served(folder, create, length):
    create(folder / "index", length, channels=3).close()
    with Service(folder / "index") as service:
        yield service
        assert "Traceback" not in service.log()


@pytest.fixture(scope="module")
def motions(tmp_path_factory):
    yield from served(tmp_path_factory.mktemp("motions"), coconut_lsm.open, 8)


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    for service in served(tmp_path_factory.mktemp("station"), coconut_lsm.open_recordings, "any"):
        service.post(f"/recordings/uh3?start={START}&rate=100", npy(SIGNAL), NPY).raise_for_status()
        yield service


def test_series_go_in_three_ways_and_come_back_by_channel(motions):
    lines = f"{MOTIONS[4].tolist()}\n{json.dumps({'series': MOTIONS[5].tolist()})}"
    ids = motions.post("/series", {"series": MOTIONS[:2].tolist()}).json()["ids"]
    ids += motions.post("/series", npy(MOTIONS[2:4]), NPY).json()["ids"]
    ids += motions.post("/series", lines, LINES).json()["ids"]
    assert [motions.http.get(f"/series/{id}").json()["values"] for id in ids] == MOTIONS.tolist()
    found = motions.post("/search", {"queries": MOTIONS.tolist(), "correlation": 0.999}).json()
    assert (found["ids"], found["correlations"]) == ([[id] for id in ids], [[1.0]] * 6)
    warped = motions.post("/search", {"queries": MOTIONS[:1].tolist(), "dtw": 1}).json()
    assert warped["correlations"] == [[None]]
    assert motions.post("/search", {"queries": []}).json()["ids"] == []


def test_series_of_another_shape_are_refused(motions):
    one, before = MOTIONS[0], motions.count()
    assert_refused(motions.post("/series", {"series": one.tolist()}), 422, "a list of its own")
    assert_refused(motions.post("/series", {"series": [one[:2].tolist()]}), 422, "3 channels")
    assert_refused(motions.post("/series", npy(one.T), NPY), 422, "Channels come first")
    assert_refused(motions.post("/series", npy(np.empty((2**30, 2**29, 0), "u1")), NPY), 422)
    assert_refused(motions.post("/series", str(one[:2].tolist()), LINES), 422, "3 channels")
    assert_refused(motions.post("/series", str(one[:, :5].tolist()), LINES), 422, "length 5")
    assert_refused(motions.post("/search", {"queries": [one.T.tolist()]}), 422, "3 channels")
    assert motions.count() == before


@pytest.mark.parametrize(
    "options",
    [
        {"k": 4},
        {"k": 4, "since": "2024-03-01T12:00:02Z", "until": "2024-03-01T12:00:03Z"},
        {"k": 4, "channels": [2, 0], "skip_flat": True},
        {"correlation": 0.3, "channels": [1], "limit": 3},
    ],
)
@pytest.mark.parametrize("length", [3, 50])
def test_matches_are_those_of_the_library(station, options, length):
    query = SIGNAL[options.get("channels", [0, 1, 2]), 110 : 110 + length]
    found = station.post("/search", {"queries": [query.tolist()], "among": "uh3", **options}).json()
    with coconut_lsm.open_recordings(station.path, read_only=True) as index:
        search = index.search if "k" in options else index.search_within
        hits = search(query, among="uh3", **options)
    assert list(found) == ["recordings", "offsets", "distances", "times", "correlations"]
    assert len(hits) and found["offsets"] == [hits.offsets.tolist()]
    assert found["correlations"] == [hits.correlations.tolist()]
    assert found["times"] == [[f"{time}Z" for time in hits.times]]


@pytest.mark.parametrize("options", [{}, {"correlation": 0.5}, {"channels": [1]}])
def test_no_queries_give_no_lists_at_any_length(station, options):
    assert station.post("/search", {"queries": [], **options}).json()["offsets"] == []


def test_resending_is_safe_and_a_year_of_gap_is_neither_stored_nor_sent(station):
    first = {"samples": SIGNAL[:, :20].tolist(), "start": START, "rate": 100}
    added = station.metric("coconut_added_total")
    assert station.post("/recordings/gappy", first).json() == {"start": 0, "stop": 20}
    assert station.post("/recordings/gappy", first).json() == {"start": 20, "stop": 20}
    later, year = "/recordings/gappy?start=2025-03-01T12:00:00Z", 365 * 86_400 * 100
    assert station.post(later, npy(SIGNAL[:, 20:40]), NPY).json()["stop"] == year + 20
    assert station.metric("coconut_added_total") == added + 40
    assert_refused(station.http.get("/recordings/gappy"), 422, "holds 333,333")
    assert_refused(station.http.get("/recordings/gappy?times=true"), 422, "holds 250,000")
    part = station.http.get(f"/recordings/gappy?start={year - 1}&stop={year + 1}&times=1").json()
    assert part["samples"] == [[None, value] for value in SIGNAL[:, 20]]
    assert part["times"][1] == "2025-03-01T12:00:00.000000000Z"
    asked = {"queries": [SIGNAL[:, 25:35].tolist()], "among": "gappy", "k": 10_000}
    assert station.post("/search", asked).json()["offsets"][0][0] == year + 5


def test_unknown_times_and_correlations_are_null(station):
    station.post("/recordings/flat", {"samples": [[0, 0]] * 3}).raise_for_status()
    station.post("/recordings/flat", {"samples": [[0]] * 3, "times": [START]}).raise_for_status()
    times = station.http.get("/recordings/flat?times=true").json()["times"]
    assert times == [None, None, "2024-03-01T12:00:00.000000000Z"]
    asked = {"queries": [SIGNAL[:, :3].tolist()], "among": "flat"}
    found = station.post("/search", asked).json()
    assert (found["times"], found["correlations"]) == ([[None]], [[None]])
    assert station.post("/search", asked | {"skip_flat": True}).json()["offsets"] == [[]]


@pytest.mark.parametrize(
    ("url", "body", "cause"),
    [
        ("", {"samples": [1, 2]}, "a list of its own"),
        ("", {"samples": [[1], [2]]}, "3 channels"),
        ("", {"samples": [[1], [2], [3, 4]]}, "Fill the shorter"),
        ("", {"rate": 0}, "positive"),
        ("", {"rate": 50}, "100 Hz"),
        ("", {"start": START}, "not what is stored"),
        ("", {"times": [START, START]}, "2 entries for 1"),
        ("?rate=100", {"rate": 100}, "Give it once"),
        ("?rate=nan", {}, "positive"),
        ("?start=noon", {}, "'noon'"),
    ],
)
def test_a_bad_append_names_its_cause_and_changes_nothing(station, url, body, cause):
    sent = station.post(f"/recordings/uh3{url}", {"samples": [[1], [2], [3]], **body})
    assert_refused(sent, 422, cause)
    assert station.http.get("/recordings").json()["recordings"]["uh3"] == 400


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"queries": [[[1, 2]]]}, "name those that it has in channels"),
        ({"queries": [[]]}, "3 channels"),
        ({"queries": [[[]] * 3]}, "empty"),
        ({"queries": [[[1]] * 3]}, "length 1"),
        ({"queries": [[[1, 2]] * 3, [[1, 2, 3]] * 3]}, "queries"),
        ({"channels": [0, 1, 3]}, "channels"),
        ({"channels": []}, "channels"),
        ({"correlation": 1.5}, "correlation"),
        ({"correlation": 0.5, "k": 1}, "k does not fit"),
        ({"correlation": 0.5, "radius": 1}, "not both"),
        ({"correlation": 0.5, "dtw": 1}, "dtw"),
    ],
)
def test_a_bad_search_names_its_cause(station, options, cause):
    assert_refused(station.post("/search", {"queries": [[[1, 2, 4]] * 3], **options}), 422, cause)


def test_the_limit_on_hidden_windows_goes_by_the_length_of_the_query(ward):
    ward.post("/recordings/wide", npy(walks(1, 50_000)[0]), NPY).raise_for_status()
    asked = {"queries": [list(range(1000))] * 100, "k": 100}
    assert_refused(ward.post("/search", asked), 422, "79 hits each")
    ward.http.delete("/recordings/wide").raise_for_status()
