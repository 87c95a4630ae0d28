"""Small requests that arrive together share a call to the index, and nothing else."""

import json

import numpy as np
import pytest

import coconut_lsm
from tests import oracle
from tests.oracle import walks
from tests.server.service import JSON, NPY, Service, npy, outcome, until

# While the file .hold exists, calls to the index wait. Calls and syncs are counted in the log.
HELD = """
import os, time
from coconut_lsm import Index, internal
from coconut_lsm.storage import files
def held(function, mark):
    def call(*arguments, **options):
        os.write(2, mark)
        while os.path.exists(PATH + ".hold"):
            time.sleep(0.005)
        return function(*arguments, **options)
    return call
Index.search = held(Index.search, b"[search]")
files.system.sync = held(files.system.sync, b"[sync]")
"""


def held(path, length, **options):
    return Service(path, length, prelude=f"PATH = {str(path)!r}{HELD}", **options)


def together(service, mark, requests):
    """The outcome of each, and how many calls or syncs they took."""
    (hold := service.path.with_name(service.path.name + ".hold")).touch()
    before, connections = service.log().count(mark), []
    for route, body in requests:
        media, body = (JSON, json.dumps(body).encode()) if isinstance(body, dict) else (NPY, body)
        connections.append(service.connect())
        connections[-1].request("POST", route, body, {"Content-Type": media})
        until(lambda: service.log().count(mark) > before)
    until(lambda: service.metric("coconut_requests_in_progress") == len(requests))
    hold.unlink()
    return list(map(outcome, connections)), service.log().count(mark) - before


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    with held(tmp_path_factory.mktemp("groups") / "index", 8) as service:
        service.post("/series", {"series": [[0] * 8]}).raise_for_status()
        yield service


def test_concurrent_adds_share_a_sync_and_each_is_told_its_own_ids(series):
    batches = np.split(walks(33, 8, 1, float), range(1, 31, 2))
    labels = [f"from {place}" if place % 2 else None for place in range(len(batches))]
    bodies = [{"series": b.tolist(), "labels": x} for b, x in zip(batches, labels, strict=True)]
    outcomes, syncs = together(series, "[sync]", [("/series", body) for body in bodies])
    assert (len(outcomes), syncs) == (16, 2)
    with coconut_lsm.open(series.path, read_only=True) as index:
        for (_, reply), batch, label in zip(outcomes, batches, labels, strict=True):
            (stored,) = index.scan(reply["ids"])
            assert np.array_equal(stored.values, batch) and set(stored.labels) == {label}


def test_a_bad_add_fails_alone_and_others_keep_their_dtype_time_and_id(series):
    row = [0, 1, 2, 3, 4, 5, 6, 9]
    requests = [
        ("/series", {"series": [row], "ids": [-1]}),
        ("/series", {"series": [row], "ids": [-2], "labels": "replaced"}),
        ("/series", {"series": [row, [np.nan] * 8], "ids": [-3, -4]}),
        ("/series", {"series": [row], "ids": [-2], "labels": "later"}),
        ("/series", {"series": [row], "ids": [-5], "times": "2001-02-03"}),
        ("/series?first_id=-6", npy(np.int64(row) + 2**60)),
    ]
    outcomes, _ = together(series, "[sync]", requests)
    assert [status for status, _ in outcomes] == [200, 200, 422, 200, 200, 200]
    assert "row 1 has a NaN" in outcomes[2][1]["error"]
    stored = {id: series.http.get(f"/series/{id}").json() for id in range(-6, 0)}
    assert "error" in stored[-3] and stored[-2]["label"] == "later"
    assert (stored[-5]["time"][:4], stored[-6]["values"][1]) == ("2001", 2**60 + 1)


def test_concurrent_searches_share_a_call_and_get_their_own_answers(series):
    rows, queries = walks(60, 8, 2, float), walks(16, 8, 3, float)
    ids = series.post("/series?label=sought", npy(rows), NPY).json()["ids"]
    asked = [
        {"queries": [q.tolist()], "k": 2 + n % 2, "label": "sought"} for n, q in enumerate(queries)
    ]
    outcomes, calls = together(series, "[search]", [("/search", body) for body in asked])
    assert calls == 4  # for each k: the first alone, and then the rest
    for (_, found), body, query in zip(outcomes, asked, queries, strict=True):
        nearest, apart = np.array(found["ids"][0]), np.array(found["distances"][0])
        oracle.assert_nearest(
            nearest, apart, np.array(ids), oracle.distances(rows, query), body["k"]
        )


def test_concurrent_appends_share_a_sync_and_a_conflict_fails_alone(path):
    with held(path, "any", recordings=True) as service:
        service.post("/recordings/old", {"samples": [0]}).raise_for_status()
        requests = [(f"/recordings/{n}?start=0", {"samples": [n] * (n + 1)}) for n in range(15)]
        requests.append(("/recordings", {"samples": {"a": [1], "b": [2, 3]}}))
        outcomes, syncs = together(service, "[sync]", requests)
        assert syncs == 2 and outcomes.pop() == (200, {"recordings": {"a": 1, "b": 2}})
        assert outcomes == [(200, {"start": 0, "stop": n + 1}) for n in range(15)]
        routes = "a", "b", "old?start=0", "b", "b?start=4"
        outcomes, _ = together(
            service, "[sync]", [(f"/recordings/{r}", {"samples": [7]}) for r in routes]
        )
        assert [reply.get("start", status) for status, reply in outcomes] == [1, 2, 409, 3, 4]
