"""Retries and failures, against a stand-in on loopback that answers from a script."""

import email.utils
import http.server
import json
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

import coconut_lsm
from coconut_lsm import CoconutError, InputError, StorageError
from coconut_lsm.client import link
from tests.server.service import Service, until

LIMITS = {"json_bytes": 1 << 20, "npy_bytes": 1 << 22, "text": 256, "rows": 9, "recordings": 9}
DONE, BROKEN = (200, {}, {"ids": [7], "series": 1, "deleted": 1}), None
STOPPING = 503, {}, {"error": "the service is stopping."}


class Scripted(http.server.BaseHTTPRequestHandler):
    def answer(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if step := self.server.script.pop(0):
            status, headers, content = step
            self.send_response_only(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(content if type(content) is bytes else json.dumps(content).encode())

    do_GET = do_POST = answer


@pytest.fixture
def stand_in(monkeypatch):
    """Pauses are noted in `slept`, and take no time."""
    with http.server.HTTPServer(("127.0.0.1", 0), Scripted) as server:
        server.url, server.slept = f"http://127.0.0.1:{server.server_port}", []
        clock = {"sleep": server.slept.append, "monotonic": lambda: sum(server.slept)}
        monkeypatch.setattr(link, "time", SimpleNamespace(time=time.time, **clock))
        threading.Thread(target=server.serve_forever, args=[0.005]).start()
        yield server
        server.shutdown()


def connected(server, *script, kind="series", **options):
    settings = {"length": 2, "channels": 1, "normalize": True}
    server.script = [(200, {}, {"kind": kind, "settings": settings, "limits": LIMITS}), *script]
    return coconut_lsm.connect(server.url, **options)


def busy(pause):
    return 429, {"Retry-After": pause}, {"error": "the service is at its limit."}


def test_a_busy_service_is_asked_again_when_it_says_and_only_with_patience(stand_in):
    date = email.utils.formatdate(time.time() + 600, usegmt=True)
    index = connected(stand_in, busy("3"), busy(date), busy("soon"), DONE, patience=1000)
    assert index.add([1, 2]).tolist() == [7]
    assert stand_in.slept == [3, pytest.approx(570, abs=30), 0.2]
    index = connected(stand_in, *[busy("4")] * 3, DONE, patience=10)
    with pytest.raises(ConnectionError, match=r"at its limit\.$"):
        index.add([1, 2])
    assert stand_in.script == [DONE]


@pytest.mark.parametrize("fault", [BROKEN, STOPPING, (502, {}, b"<h1>Bad Gateway</h1>")])
@pytest.mark.parametrize(
    ("kind", "call", "safe"),
    [
        ("series", len, True),
        ("series", lambda index: index.add([1, 2], 7), True),
        ("series", lambda index: index.add([1, 2]), False),
        ("series", lambda index: index.expire(5), False),
        ("recordings", lambda index: index.append("a", [1], start="2024-03-01"), True),
        ("recordings", lambda index: index.append("a", [1], rate=1), False),
        ("recordings", lambda index: index.append("a", [1], times="2024-03-01"), False),
        (
            "recordings",
            lambda x: x.append_many({"a": [1], "b": [1]}, start={"a": "2024-03"}),
            False,
        ),
    ],
)
def test_only_what_is_safe_is_sent_again(stand_in, fault, kind, call, safe):
    index = connected(stand_in, fault, DONE, kind=kind)
    if safe:
        call(index)
    else:
        with pytest.raises(ConnectionError, match="may have been stored") as raised:
            call(index)
        assert isinstance(raised.value, CoconutError)
    assert stand_in.script == ([] if safe else [DONE])


def test_a_failing_disk_is_the_librarys_error_and_is_not_tried_again(stand_in):
    full = 503, {"Coconut-Error": "StorageError"}, {"error": "No space left."}
    index = connected(stand_in, DONE, full, DONE)
    with pytest.raises(StorageError, match=r"No space left\. Earlier parts.* 1 series"):
        index.add([[1, 2]] * 10, range(10))
    assert stand_in.script == [DONE]


@pytest.mark.parametrize(
    "reply", [(200, {}, b"<html>"), (200, {}, [1]), (404, {}, b""), (302, {"Location": "/x"}, b"")]
)
def test_another_server_is_told_from_the_service(stand_in, reply):
    stand_in.script = [reply]
    with pytest.raises(InputError, match="Check the URL"):
        coconut_lsm.connect(stand_in.url)


def test_bad_arguments_are_refused_before_any_request_and_a_secret_is_not_shown(stand_in):
    host, stand_in.script = stand_in.url.removeprefix("http://"), [DONE]
    for url in host, "hosts.coconut", f"ftp://{host}", f"http://{host}?x=1", None, "http://":
        with pytest.raises(InputError, match="Pass one such as"):
            coconut_lsm.connect(url)
    for arguments in [f"http://me:secret@{host}"], [stand_in.url, "secret\n"]:
        with pytest.raises(InputError, match="token") as raised:
            coconut_lsm.connect(*arguments)
        assert "secret" not in str(raised.value)
    assert stand_in.script == [DONE]


def test_a_missing_extra_names_the_command_that_installs_it(stand_in, monkeypatch):
    monkeypatch.setitem(sys.modules, "httpx", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[client\]"'):
        coconut_lsm.connect(stand_in.url)


def test_the_token_is_sent_and_closing_ends_any_wait(path):
    def waiting(count):
        until(lambda: service.metric("coconut_requests_in_progress", "made-up") == count)

    with ThreadPoolExecutor() as pool, Service(path, 2, "made-up") as service:
        for token in None, "wrong":
            with pytest.raises(InputError, match="token="):
                coconut_lsm.connect(service.url, token)
        index = coconut_lsm.connect(service.url, "made-up")
        first, second = index.watch([1, 2], 1), index.watch([1, 2], 1)
        poll, loop, other = map(pool.submit, [first.poll, list, list], [None, first, second])
        waiting(3)
        first.close()
        assert (len(poll.result(10)), loop.result(10)) == (0, [])
        index.close()
        for call in lambda: other.result(10), first.poll, index.stats:
            with pytest.raises(InputError, match="is closed"):
                call()
        waiting(0)


def test_connect_tries_once_and_asks_whether_the_service_runs(stand_in):
    stand_in.script = [BROKEN, DONE]
    with pytest.raises(ConnectionError, match="Is `coconut-lsm serve` running there"):
        coconut_lsm.connect(stand_in.url)
    assert stand_in.script == [DONE]
