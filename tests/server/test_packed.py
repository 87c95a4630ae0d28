"""Bodies of JSON and .npy files, written here with NumPy alone; and many recordings at once."""

import io
import json

import numpy as np
import pytest

from tests.server.service import assert_refused, npy

PACKED = "application/x-json-npy"
ROWS = np.arange(16, dtype="i2").reshape(2, 8) ** 2


def packed(fields, *arrays):
    return json.dumps(fields).encode() + b"\n" + b"".join(map(npy, arrays))


def test_arrays_go_in_and_come_out_as_numpy_saves_and_loads_them(service):
    times = np.array(["2001-02-03", "2002"], "M8[ns]")
    fields = {"labels": ["é\n", None], "arrays": ["times", "series", "ids"]}
    body = packed(fields, times, np.asfortranarray(ROWS), [-901, -900])
    assert service.post("/series", body, PACKED).json()["ids"] == [-901, -900]
    reply = service.http.post("/get", json={"ids": [-900, -901]}, headers={"Accept": PACKED})
    file = io.BytesIO(reply.content)
    fields = json.loads(file.readline())
    arrays = {name: np.load(file) for name in fields["arrays"]}
    assert fields["labels"] == ["é\n", None] and file.read() == b""
    np.testing.assert_array_equal(arrays["values"], ROWS, strict=True)
    np.testing.assert_array_equal(arrays["times"], times, strict=True)


@pytest.mark.parametrize(
    ("route", "body", "cause"),
    [
        ("series", b"", "not JSON"),
        ("series", npy(ROWS), "JSON"),
        ("series", packed({}), "series: field required"),
        ("series", packed({}, ROWS), "Name each"),
        ("series", packed({"arrays": ["series", "ids"]}, ROWS), "not a .npy"),
        ("series", packed({"arrays": ["series"]}, ROWS, ROWS), "promises"),
        ("series", packed({"arrays": ["series"] * 2}, ROWS, ROWS), "repeated"),
        ("series", packed({"arrays": ["labels"]}, ROWS), "These can: series, ids, times"),
        ("series", packed({"series": [], "arrays": ["series"]}, ROWS), "Give it once"),
        ("series", packed({"arrays": ["series"]}, ROWS.astype("M8[ns]")), "real numbers"),
        ("series", packed({"arrays": ["series", "ids"]}, ROWS, [1.5, 2]), "1.5"),
        ("series", packed({"arrays": ["series", "times"]}, ROWS, np.empty((2**30, 0))), "shape"),
        ("search", packed({"arrays": ["queries"]}, 1.0), "one number"),
        ("search", packed({"arrays": ["queries"]}, ROWS[0]), "shape"),
        ("search", packed({"arrays": ["queries", "among"]}, ROWS, ROWS), "shape"),
        ("search", packed({"queries": [], "among": [], "among_range": [1, 2, 1]}), "not both"),
        ("delete", packed({"arrays": ["ids"]}, [True]), "True"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_packed_body_is_refused_with_its_cause(service, route, body, cause):
    before = service.count()
    assert_refused(service.post(f"/{route}", body, PACKED), 422, cause)
    assert service.count() == before


def test_a_tick_of_many_recordings_is_one_request(ward):
    tick = {f'tick:{n} "/{{': [n, None] for n in range(200)}
    reply = ward.post("/recordings", {"samples": tick, "times": "2024-03-01"}).json()
    assert reply == {"recordings": dict.fromkeys(tick, 2)}
    stored = ward.http.get('/recordings/tick:7 "/{?times=true').json()
    assert stored == {"samples": [7, None], "times": ["2024-03-01T00:00:00.000000000Z"] * 2}


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b'{"samples": {"m": [1], "m": [2]}}', 422, "repeats a name"),
        ({"samples": {"m": [1], "n": ["x"]}}, 422, "samples['n'][0]"),
        ({"samples": {"m": [1], "n": [np.inf]}}, 422, "infinity"),
        ({"samples": {"m": [1], "": [1]}}, 422, "empty"),
        ({"samples": {"m": [1], "n" * 257: [1]}}, 422, "256 characters"),
        ({"samples": {"m": [1]}, "rate": {"n": 1}}, 422, "rate names 'n'"),
        ({"samples": {"m": [1]}, "times": 5}, 422, "times"),
        ({"samples": [1]}, 422, "samples: input should be an object"),
        ({"samples": {str(n): [1] for n in range(10_001)}}, 413, "10,000 recordings"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("route", ["/recordings", "/load"])
def test_a_bad_tick_stores_nothing(ward, route, body, status, cause):
    before = ward.http.get("/recordings").json()
    assert_refused(ward.post(route, body), status, cause)
    assert ward.http.get("/recordings").json() == before
