"""The stream of alerts: its lines, its limits, and resuming after a kill."""

import contextlib
import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm.server import limits
from tests import oracle
from tests.conftest import SOAK
from tests.handles import alerts
from tests.oracle import walks
from tests.server.service import JSON, NPY, Service, assert_refused, npy, until

PATTERN = [0, 9, 1, 8, 2, 7, 3, 3]
ASKED = {"patterns": [PATTERN], "correlation": 0.999}


@contextlib.contextmanager
def watching(service, **fields):
    """Gives a function that reads the next line, or None at the end."""
    with contextlib.closing(service.connect()) as connection:
        connection.request("POST", "/watch", json.dumps(ASKED | fields), {"Content-Type": JSON})
        with connection.getresponse() as response:
            assert response.status == 200, response.read()
            yield lambda: json.loads(response.readline() or "null")


def test_a_match_comes_as_it_arrives_and_again_only_from_an_earlier_cursor(service):
    def add(label):
        return service.post("/series", {"series": [[1] * 8, PATTERN], "labels": label}).json()[
            "ids"
        ]

    with watching(service, patterns=[PATTERN[::-1], PATTERN], label="seen") as line:
        opening = line()
        add("unseen")
        first = add("seen")[1]
        (match,) = (heard := line())["matches"]
    assert list(match) == ["query", "id", "distance", "time", "label", "correlation"]
    assert (opening["matches"], match["query"], match["id"]) == ([], 1, first)
    second = add("seen")[1]
    for earlier, ids in (opening, [first, second]), (heard, [second]):
        with watching(service, label="seen", cursor=earlier["cursor"], timeout=60) as line:
            assert line() == {"matches": [], "cursor": earlier["cursor"]}
            assert [match["id"] for match in line()["matches"]] == ids
            assert line() is None


def test_a_cursor_that_is_malformed_or_from_another_index_is_refused(service):
    with coconut_lsm.open(None, 8) as other:
        foreign = other.watch(PATTERN, 1).cursor
    for cursor, cause in (
        (foreign, "another index"),
        (foreign[:-3], "malformed"),
        ("é", "malformed"),
    ):
        assert_refused(service.post("/watch", ASKED | {"cursor": cursor}), 422, "cursor", cause)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"patterns": [PATTERN] * (limits.PATTERNS + 1)}, "1,000 patterns"),
        ({"patterns": []}, "no patterns"),
        ({"patterns": PATTERN}, "in a list"),
        ({"patterns": [[1, 2]]}, "length 2"),
        ({"radius": 1}, "not both"),
        ({"timeout": -1}, "timeout"),
        ({"k": 1}, "not a field"),
    ],
)
def test_a_bad_watch_is_refused_with_its_cause(service, fields, cause):
    assert_refused(service.post("/watch", ASKED | fields), 422, cause)


def test_watches_have_their_own_places_and_give_them_back_when_they_hang_up(service):
    with contextlib.ExitStack() as stack:
        lines = [stack.enter_context(watching(service)) for _ in range(limits.WATCHES)]
        refused = service.post("/watch", ASKED)
        assert_refused(refused, 429, "32 watches")
        assert refused.headers["Retry-After"] == "1"
        ids = service.post("/series", {"series": [PATTERN]}).json()["ids"]
        assert [line() and line()["matches"][0]["id"] for line in lines] == ids * limits.WATCHES
    until(lambda: service.metric("coconut_requests_in_progress") == 0)


HASTY = """
from coconut_lsm.server import limits
limits.HEARTBEAT_SECONDS, limits.STALL_SECONDS, limits.STREAM_GRACE_SECONDS = 0, 0.5, 0.05
limits.MATCHES = 500
"""


def test_a_reader_that_stalls_delays_no_write_and_a_backlog_comes_in_bounded_lines(path):
    everything = {"correlation": None, "radius": 99, "patterns": [PATTERN] * 4}
    with Service(path, 8, prelude=HASTY) as service, socket.socket() as stalled:
        with watching(service) as line:
            cursor = line()["cursor"]
        body = json.dumps(everything).encode()
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        stalled.connect(("127.0.0.1", service.port))
        head = f"POST /watch HTTP/1.1\r\nHost: localhost\r\nContent-Type: {JSON}\r\n"
        stalled.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body)
        assert stalled.recv(12) == b"HTTP/1.1 200"
        for rows in np.split(walks(10_000, 8), 5):  # 15 MB of lines, which no socket holds
            service.post(f"/series?label={'x' * 256}", npy(rows), NPY).raise_for_status()
        until(lambda: service.metric("coconut_requests_in_progress") == 0)

        with watching(service, correlation=None, radius=99, cursor=cursor) as line:
            line()
            backlog = list(iter(lambda: line()["matches"], []))  # up to a heartbeat
            assert sorted(match["id"] for some in backlog for match in some) == [*range(10_000)]
            assert max(map(len, backlog)) <= 2 * 500
            service.process.terminate()
            assert all(rest["matches"] == [] for rest in iter(line, None))
        assert service.process.wait() == 0 and "Traceback" not in service.log()


@pytest.mark.parametrize("kind", ["series", "recordings"])
def test_after_sigkills_a_resumed_watch_misses_none_and_repeats_none(path, kind):
    """A writer and a consumer run on while the service is killed, wherever they have got to.

    The consumer's loop resumes by itself. After each alert it also starts over from its cursor.
    """
    kills, radius, pattern = 40 if SOAK else 3, 3.5, walks(1, 8, 99, float)[0]
    signals, heard, done = walks(3, 60_000, 1, float), [], []

    def write():
        for at in range(0, signals.shape[1], 3):
            if at > 200 and survived.is_set():
                return
            if named:
                chunks = dict(zip("abc", signals[:, at : at + 3], strict=True))
                index.append_many(chunks, start=np.datetime64(at, "s"), rate=1)
            else:
                with contextlib.suppress(ConnectionError):  # it may be stored, or not
                    acknowledged.extend(index.add(walks(3, 8, at, float)))
            done.append(at)

    def consume(watch):
        while True:
            last = writer.done()
            if len(hits := watch.poll(0 if last else 0.2)):
                places = zip(hits.recordings, hits.offsets, strict=True) if named else hits.ids
                heard.extend(places)
                if len(heard) % 2:
                    watch = index.watch(pattern, radius, cursor=watch.cursor)
            elif last:
                return

    named, survived, acknowledged = kind == "recordings", threading.Event(), []
    with contextlib.ExitStack() as stack:
        service = stack.enter_context(Service(path, 8, recordings=named))
        index = stack.enter_context(coconut_lsm.connect(service.url))
        pool, watch = stack.enter_context(ThreadPoolExecutor()), index.watch(pattern, radius)
        stack.callback(survived.set)
        writer = pool.submit(write)
        consumer = pool.submit(consume, watch)
        for _ in range(kills):
            enough = len(done) + 5
            until(lambda enough=enough: len(done) >= enough or writer.done())
            assert not writer.done(), writer.result()
            service.process.kill()
            assert service.process.wait() == -9
            service = stack.enter_context(Service(path, port=service.port))
        survived.set()
        writer.result(), consumer.result()
        signals = signals[:, : 3 * len(done)]
        if named:
            assert np.array_equal([index.get(name) for name in "abc"], signals)
            each = (alerts.expected(signal, pattern, radius, 2) for signal in signals)
            expected = [(name, at) for name, some in zip("abc", each, strict=True) for at in some]
        else:
            ids = index.ids()
            assert set(acknowledged) <= set(ids)
            expected = ids[oracle.distances(index.get(ids), pattern) <= radius].tolist()
    assert sorted(heard) == expected and len(expected) > 20


@pytest.mark.parametrize("kind", ["series", "recordings"])
def test_a_long_backlog_with_no_match_has_heartbeats_and_is_searched_to_its_end(path, kind):
    opened = coconut_lsm.open if kind == "series" else coconut_lsm.open_recordings
    with opened(path, 8) as index:
        cursor = index.watch(PATTERN, 1).cursor
        if kind == "series":
            index.add([*walks(200, 8), PATTERN])
        else:
            index.append("a", [*walks(1, 200)[0], *PATTERN, *range(20)])
    prelude = (
        "from coconut_lsm.handles import arrivals; from coconut_lsm.server import limits; "
        "arrivals._FIRST_STEP = 16; limits.POLL_SECONDS = limits.HEARTBEAT_SECONDS = 0"
    )
    with Service(path, prelude=prelude) as service:
        with watching(service, cursor=cursor, timeout=0) as line:
            *quiet, last = iter(line, None)
        assert len({heartbeat["cursor"] for heartbeat in quiet}) > 5
        assert [match.get("offset", match.get("id")) for match in last["matches"]] == [200]
        with watching(service, cursor=quiet[3]["cursor"], timeout=0) as line:
            assert [*iter(line, None)][-1]["matches"] == last["matches"]
        with watching(service, cursor=cursor, timeout=0, patterns=[[0, 9] * 4]) as line:
            assert not any(each["matches"] for each in iter(line, None))
