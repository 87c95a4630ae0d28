import io
import json

import numpy as np
import pytest

import coconut_lsm
from tests.oracle import walks
from tests.server.service import JSON, NPY, assert_refused, npy

ROW = [0, 1, 2, 3, 4, 5, 6, 9]


def test_a_series_comes_back_as_given_and_can_be_deleted(service):
    label = '<b>"é\\[[[[{{{{\n'
    row = walks(1, 8, dtype=float)[0].tolist()
    body = {"series": [row], "ids": [-5], "times": ["2024-03-01T13:00+01:00"], "labels": [label]}
    assert service.post("/series", body).json() == {"ids": [-5], "kept": 1}
    time = "2024-03-01T12:00:00.000000000Z"
    stored = {"id": -5, "values": row, "time": time, "label": label}
    assert service.http.get("/series/-5").json() == stored
    assert [service.http.delete("/series/-5").json()["deleted"] for _ in range(2)] == [1, 0]
    assert_refused(service.http.get("/series/-5"), 404, "-5")


def test_sending_the_same_ids_again_adds_nothing(service):
    before = service.count()
    for _ in range(2):
        assert service.post("/series", {"series": [ROW], "ids": [-10]}).json()["ids"] == [-10]
        added = service.post("/series?first_id=-12&label=a&time=2020-01-02", npy([ROW] * 2), NPY)
        assert added.json()["ids"] == [-12, -11]
    assert service.count() == before + 3
    stored = service.http.get("/series/-11").json()
    assert (stored["label"], stored["time"][:10]) == ("a", "2020-01-02")


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "i2", "f2", "?"])
@pytest.mark.parametrize("order", "CF")
def test_npy_of_any_real_dtype_and_order_is_stored(service, dtype, order):
    rows = np.asarray(walks(3, 8) * 9, dtype, order=order)
    ids = service.post("/series", npy(rows), NPY).json()["ids"]
    with coconut_lsm.open(service.path, read_only=True) as index:
        np.testing.assert_array_equal(index.get(ids), rows)


def test_empty_batches_and_bodies_of_unstated_size_are_taken(service):
    assert service.post("/series", {"series": []}).json()["ids"] == []
    assert service.post("/series", npy(np.empty((0, 8))), NPY).json()["ids"] == []
    body = npy(ROW)
    assert service.post("/series", iter([body[:50], body[50:]]), NPY).json()["kept"] == 1


def claiming(shape):
    file = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    return file.getvalue()


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"series": [ROW] * 17 + [[np.nan] * 8]}, "row 17 has a NaN"),
        ({"series": [[np.inf] * 8]}, "infinity"),
        ({"series": [ROW, ROW[:3]]}, "row 1 has length 3"),
        ({"series": [ROW, [*ROW[:7], "9"]]}, "series[1][7]"),
        ({"series": [[None] * 8]}, "series[0][0]"),
        ({"series": [ROW] * 2, "ids": [1, 1]}, "repeated id"),
        ({"series": [ROW], "ids": [2**63]}, "ids[0]"),
        ({"series": [ROW], "ids": [True]}, "ids[0]"),
        ({"series": [ROW], "times": "noon"}, "not a readable time"),
        ({"series": [ROW], "times": [1.5]}, "times[0]"),
        ({"series": [ROW], "labels": ["x" * 257]}, "256 characters"),
        ({"series": [ROW], "path": "rows.csv"}, "'path' is not a field"),
        ({}, "series: field required"),
        ("[]", "must be an object"),
        ('{"series": [[1,', "not JSON"),
        ('{"series": [[1]], "labels": "\\ud800"}', "not JSON"),
        ("", "not JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_json_is_refused_with_its_cause(service, body, cause):
    before = service.count()
    assert_refused(service.post("/series", body), 422, cause)
    assert service.count() == before


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (npy([ROW, [np.nan] * 8]), "row 1 has a NaN"),
        (npy([ROW])[:-1], "promises 64 bytes"),
        (npy([ROW]) * 2, "promises 64 bytes"),
        (npy(np.array([ROW], object)), "object"),
        (npy(np.array([ROW], complex)), "complex"),
        (npy(np.ones((2, 2, 8))), "shape"),
        (npy(1.0), "shape"),
        (npy([ROW]).replace(b"}", b"("), "not a .npy file"),
        (claiming((2**30, 8)), "promises"),
        (claiming((-1, 8)), "shape"),
        (json.dumps(ROW).encode(), "not a .npy file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_npy_is_refused_with_its_cause(service, body, cause):
    before = service.count()
    assert_refused(service.post("/series", body, NPY), 422, cause)
    assert service.count() == before


def test_a_parameter_that_would_be_ignored_or_overflow_is_refused(service):
    assert_refused(service.post("/series?firstid=3", npy(ROW), NPY), 422, "firstid", "first_id")
    assert_refused(service.post("/series?label=a", {"series": [ROW]}, JSON), 422, "in the body")
    assert_refused(service.post(f"/series?first_id={2**63 - 1}", npy([ROW] * 2), NPY), 422, "64")
    assert_refused(service.post("/series?label=a&label=b", npy(ROW), NPY), 422, "more than once")
    assert_refused(service.post("/series?label=caf%E9", npy(ROW), NPY), 422, "UTF-8")
    assert_refused(service.http.delete("/series/-1?dry_run=1"), 422, "dry_run")
    assert_refused(service.http.get("/series/seven"), 422, "id: ")
    assert_refused(service.http.get("/recordings"), 404, "an index of series")


def test_metrics_count_requests_by_route_and_rows(service):
    names = "coconut_added_total", 'coconut_requests_total{route="GET /series/{id}",status="404"}'
    before = [service.metric(name) for name in names]
    service.post("/series", {"series": [ROW] * 3})
    service.http.get("/series/-999")
    service.http.get("/no-such-route")
    assert [service.metric(name) for name in names] == [before[0] + 3, before[1] + 1]
    assert service.metric("coconut_rows") == service.count()
    assert "no-such-route" not in service.http.get("/metrics").text
