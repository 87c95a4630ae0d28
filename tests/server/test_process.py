import contextlib
import itertools
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import InputError, LockedError
from coconut_lsm.messages import for_command_line
from coconut_lsm.server import serve
from tests.oracle import walks
from tests.server.service import (
    JSON,
    LINES,
    NPY,
    Service,
    assert_refused,
    chunk,
    npy,
    outcome,
    until,
)

# Stand-ins inside the service's process, which files beside the index switch on and off.
SWITCHED = """
import errno, os, time
from coconut_lsm import Index
from coconut_lsm.storage import files
search, sync = Index.search, files.system.sync
def held(*args, **options):
    open(PATH + ".searching", "w").close()
    while not os.path.exists(PATH + ".go"):
        time.sleep(0.01)
    return search(*args, **options)
def full(file):
    if os.path.exists(PATH + ".full"):
        raise OSError(errno.ENOSPC, "No space left on device")
    sync(file)
Index.search, files.system.sync = held, full
"""


def switched(path):
    return Service(path, 2, prelude=f"PATH = {str(path)!r}{SWITCHED}")


def test_every_acknowledged_row_survives_sigkill_under_load(path):
    acknowledged = []

    def send(client):
        with contextlib.suppress(httpx.TransportError):
            for turn in itertools.count():
                rows = walks(20, 16, [client, turn])
                body, media = [
                    (npy(rows), NPY),
                    ({"series": rows.tolist()}, JSON),
                    ("\n".join(map(str, rows.tolist())), LINES),
                ][client % 3]
                acknowledged.append((service.post("/series", body, media).json()["ids"], rows))

    with ThreadPoolExecutor(6) as pool, Service(path, 16) as service:
        senders = [pool.submit(send, client) for client in range(6)]
        until(lambda: len(acknowledged) >= 120)
        service.process.kill()
        for sender in senders:
            sender.result()
    with coconut_lsm.open(path) as index:
        for ids, rows in acknowledged:
            np.testing.assert_array_equal(index.get(ids), rows)
        index.verify()


def test_a_slow_search_blocks_nothing_and_sigterm_finishes_what_is_in_flight(path):
    def refusing():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", service.port)) != 0

    query, rows = b'{"queries": [[1, 2]]}', b'{"series": [[1, 2]], "ids": [7]}'
    with switched(path) as service:
        search = service.begin("/search", JSON, len(query))
        search.send(query)
        until(path.with_name(path.name + ".searching").exists)
        stream, batch = service.begin("/series", LINES), service.begin("/series", JSON, len(rows))
        stream.send(chunk(b"[2, 1]\n"))
        batch.send(rows[:9])
        until(lambda: service.count() == 1)
        until(lambda: service.metric("coconut_requests_in_progress") == 3)

        service.process.terminate()
        until(refusing)
        status, body = outcome(stream)
        assert (status, body["kept"]) == (503, 1)
        batch.send(rows[9:])
        assert outcome(batch) == (200, {"ids": [7], "kept": 1})
        path.with_name(path.name + ".go").touch()
        assert outcome(search)[1]["ids"] == [[7]]
        assert service.process.wait(60) == 0
        assert "Traceback" not in service.log()
    with coconut_lsm.open(path, read_only=True) as index:
        assert (len(index), index.stats()["memtable_rows"]) == (2, 0)


def test_a_request_that_outlasts_the_stop_gets_503(path):
    prelude = "from coconut_lsm.server import limits; limits.STOP_SECONDS = 0.1"
    with Service(path, 2, prelude=prelude) as service:
        unfinished = service.begin("/series", JSON, 10)
        until(lambda: service.metric("coconut_requests_in_progress") == 1)
        service.process.terminate()
        status, body = outcome(unfinished)
        assert status == 503 and "stopped before" in body["error"]
        assert service.process.wait(60) == 0
        assert "Traceback" not in service.log()


def test_a_row_that_could_not_be_synced_is_not_acknowledged(path):
    with switched(path) as service:
        assert service.post("/series?time=5", npy([1, 2]), NPY).status_code == 200
        path.with_name(path.name + ".go").touch()
        path.with_name(path.name + ".full").touch()
        assert_refused(service.post("/series", {"series": [[2, 1]]}), 503, "No space left")
        assert service.post("/series", b"[2, 1]\n", LINES).json()["kept"] == 0
        assert_refused(service.http.get("/health"), 503, "refuses writes")
        assert service.post("/search", {"queries": [[1, 2]]}).json()["times"] == [[5]]


def test_what_cannot_be_served_is_explained_and_nothing_is_created(path, tmp_path, service):
    with pytest.raises(InputError, match="`length`") as caught:
        serve(path, port=0)
    assert "--length" in for_command_line(caught.value)
    with pytest.raises(InputError, match="`port`") as caught:
        serve(path, length=8, port=service.port)
    assert "--port" in for_command_line(caught.value)
    with pytest.raises(InputError, match="port must be"):
        serve(path, length=8, port=70_000)
    assert not path.exists()
    with pytest.raises(LockedError):
        serve(service.path, port=0)
    coconut_lsm.CoconutTree.build(walks(9, 8), tmp_path / "tree", materialized=True).close()
    with pytest.raises(InputError, match="static tree"):
        serve(tmp_path / "tree", port=0)


def test_a_missing_extra_names_the_command_that_installs_it(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    with pytest.raises(ImportError, match=r'uvicorn.*pip install "\.\[server\]"'):
        serve(path, port=0)
