"""Creating an index by flags, retention, and backups."""

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import CorruptionError, InputError
from coconut_lsm.messages import for_command_line
from coconut_lsm.server import serve
from coconut_lsm.server.retention import Retention
from tests.oracle import walks
from tests.server.service import LINES, Service, assert_refused, until


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(({"keep": keep}, "such as 24h") for keep in ("24", "0h", "-1h", "1M", "1 day", "9999w")),
        ({"length": "any"}, "Add --recordings"),
        ({"length": None, "recordings": True}, "--length any"),
        ({"channels": 0}, "channels"),
        ({"backups": "index.coconut/copies"}, "inside the index"),
        ({"backups": __file__}, "not a folder"),
    ],
)
def test_a_bad_flag_is_explained_and_creates_nothing(path, options, cause, monkeypatch):
    monkeypatch.chdir(path.parent)
    with pytest.raises(InputError) as caught:
        serve(path, **{"length": 4, "port": 0} | options)
    assert cause in for_command_line(caught.value)
    assert list(path.parent.iterdir()) == []


def test_flags_that_disagree_with_the_index_are_refused(path):
    with coconut_lsm.open(path, 4) as index:
        index.add(np.eye(4), times=7)
    cases = [({"recordings": True}, "holds series"), ({"channels": 2}, "channels=1")]
    for options, cause in [*cases, ({"keep": "1h"}, "needs dates")]:
        with pytest.raises(InputError, match=cause):
            serve(path, port=0, **options)
    with coconut_lsm.open(path) as index:
        assert len(index) == 4


def test_each_unit_of_keep_is_read():
    spans = [Retention.checked(text).seconds for text in ("30s", "90m", "1.5h", "7d", "2w")]
    assert spans == [30, 5400, 5400, 604_800, 1_209_600]


def test_keep_expires_series_as_they_age_and_refuses_integer_times(path):
    with Service(path, 2, keep="1s") as service:
        assert_refused(service.post("/series", {"series": [[1, 2]], "times": 5}), 422, "--keep 1s")
        assert_refused(service.post("/series", b'{"values":[1,2],"time":5}', LINES), 422, "--keep")
        service.post("/series", {"series": [[1, 2]], "times": "2200-01-01"}).raise_for_status()
        sent = np.datetime64("now")
        service.post("/series", {"series": [[1, 2]]}).raise_for_status()
        until(lambda: service.http.get("/series").json()["ids"] == [0])
        assert np.datetime64("now") > sent


def test_keep_holds_the_last_day_of_samples_and_refuses_those_with_no_time(path):
    begun = np.datetime64("now") - np.timedelta64(47 * 60 + 30, "m")
    with coconut_lsm.open_recordings(path, "any") as index:
        index.append("hourly", np.arange(48.0), start=begun, rate=1 / 3600)
    with Service(path, keep="24h") as service, coconut_lsm.connect(service.url) as index:
        until(lambda: len(index) == 24)
        index.append("hourly", [48])  # it follows on at the rate
        np.testing.assert_array_equal(index.get("hourly"), [np.nan] * 24 + [*range(24, 49)])
        for clock in {}, {"rate": 1}:
            with pytest.raises(InputError, match=r"keeps the last 24h.*'new'"):
                index.append_many({"hourly": [], "new": [1]}, **clock)
        with pytest.raises(InputError, match="keeps the last 24h"):
            index.load([coconut_lsm.Batch(np.ones(3), recording="new")])
        assert index.recordings() == {"hourly": 49}


def test_a_backup_goes_only_into_its_folder_and_damage_is_named(path, tmp_path):
    folder, rows = tmp_path / "deep" / "backups", walks(2000, 64)
    with (
        Service(path, 64, backups=str(folder)) as service,
        coconut_lsm.connect(service.url) as index,
    ):
        index.add(rows)
        names = [index.backup("monday"), index.backup()]
        for name in "../out", str(tmp_path / "out"), "a/b", "..", ".hidden", "", "a\n", "x" * 65:
            assert_refused(service.post("/backup", {"name": name}), 422, "name")
        with pytest.raises(InputError, match="takes no path"):
            index.backup(tmp_path / "out")
        assert_refused(service.post("/backup", {"path": "out"}), 422, "not a field")
        assert_refused(service.post("/backup", {"name": "monday"}), 409, "already")
        assert sorted(copy.name for copy in folder.iterdir()) == sorted(names)
        assert list(folder.parent.iterdir()) == [folder] and not (tmp_path / "out").exists()
        for name in names:
            with coconut_lsm.open(folder / name, read_only=True) as copy:
                assert np.array_equal(copy.get(range(2000)), rows)
        index.flush()
        index.verify()
        with next(path.glob("*.run")).open("r+b") as run:
            run.seek(50_000)
            run.write(b"damage")
        with pytest.raises(CorruptionError, match=r"\.run"):
            index.verify()


@pytest.mark.parametrize(
    "route", ["flush", "compact", "verify", "expire", "backup", "get", "watch"]
)
def test_no_web_page_can_call_a_route(service, route):
    assert_refused(service.post(f"/{route}", b"{}", "text/plain"), 415)
    foreign = {"Origin": "https://site.example"}
    assert_refused(service.http.post(f"/{route}", json={}, headers=foreign), 403)
    assert_refused(service.post(f"/{route}?dry_run=1", {}), 422, "dry_run")


def test_deleting_by_filter_needs_a_filter_that_it_knows(service):
    rows = {"series": [[1] * 8] * 3, "labels": ["gone", "7", "stays"]}
    ids, before = service.post("/series", rows).json()["ids"], service.count()
    assert_refused(service.http.delete("/series"), 422, "which series")
    assert_refused(service.http.delete("/series?label=gone&lable=x"), 422, "lable")
    assert service.http.delete("/series?label=gone&label=7").json() == {"deleted": 2}
    assert service.http.get("/series?label=stays&last=1").json() == {"ids": ids[2:], "next": None}
    assert service.count() == before - 2


def test_keep_goes_on_after_an_unexpected_error_and_logs_each_spell_once(monkeypatch, caplog):
    faults = [RuntimeError("odd"), RuntimeError("odd"), None, RuntimeError("odd"), None]

    def expire(*_):
        if faults and (fault := faults.pop(0)):
            raise fault

    monkeypatch.setattr(coconut_lsm.Index, "expire", expire)
    with coconut_lsm.open(None, 4) as index, Retention("10ms", 0.01).expiring(index):
        until(lambda: not faults)
    assert caplog.messages == ["Expiry failed: RuntimeError('odd')"] * 2
