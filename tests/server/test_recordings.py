from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tests.server.service import NPY, assert_refused, npy


def test_an_append_with_its_start_happens_once_however_often_it_is_sent(ward):
    def append(_):
        with ward.client() as own:
            return own.post("/recordings/once?start=0", json={"samples": [1, None, 3]}).status_code

    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(append, range(8))) == [200] + [409] * 7
    assert ward.http.get("/recordings/once").json() == {"samples": [1, None, 3]}


def test_bad_samples_and_names_are_refused(ward):
    assert_refused(ward.post("/recordings/bad", {"samples": [1, np.inf]}), 422, "infinity")
    assert_refused(ward.post("/recordings/bad", npy(np.ones((2, 2))), NPY), 422, "one channel")
    assert_refused(ward.post("/recordings/", {"samples": [1]}), 422, "empty")
    assert_refused(ward.post("/recordings/" + "n" * 257, {"samples": [1]}), 422, "256")
    assert_refused(ward.http.get("/recordings/bad"), 404, "'bad'")


def test_a_name_never_stands_for_another(ward):
    names = {"line": "line", "line%0A": "line\n", "li%0Ane": "li\nne"}
    for route in names:
        assert ward.post(f"/recordings/{route}", {"samples": [1]}).json()["start"] == 0
    assert ward.http.get("/recordings").json()["recordings"].keys() >= set(names.values())
    assert_refused(ward.post("/recordings/caf%E9", {"samples": [1]}), 422, "UTF-8")


def test_deleting_a_part_is_refused_and_deletes_nothing(ward):
    ward.post("/recordings/kept", {"samples": [1, 2, 3]})
    assert_refused(ward.http.delete("/recordings/kept?stop=1"), 422, "stop")
    assert ward.http.get("/recordings").json()["recordings"]["kept"] == 3


def test_a_long_recording_limits_what_one_request_may_ask(ward):
    samples = np.full(1_000_001, np.nan, np.float32)
    samples[:5000] = np.random.default_rng(0).random(5000)
    ward.post("/recordings/long", npy(samples), NPY).raise_for_status()
    assert_refused(ward.http.get("/recordings/long"), 422, "start and stop")
    assert ward.http.get("/recordings/long?start=1000000").json() == {"samples": [None]}
    asked = {"queries": [[1] * 8] * 1000, "k": 2, "exclusion": 10**6}
    assert_refused(ward.post("/search", asked), 422, "exclusion")
    ward.http.delete("/recordings/long").raise_for_status()


def test_a_bare_sample_is_told_to_come_in_a_list(ward):
    assert_refused(ward.post("/recordings", {"samples": {"a": 0.4}}), 422, "one sample in a list")
