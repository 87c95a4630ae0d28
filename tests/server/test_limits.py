import contextlib
import re
import sys
from pathlib import Path

import numpy as np
import pytest

from coconut_lsm.server import limits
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

QUERY = {"queries": [[1] * 8]}


@contextlib.contextmanager
def holding(service, count, *request):
    held = [service.begin(*request) for _ in range(count)]
    try:
        until(lambda: service.metric("coconut_requests_in_progress") == count)
        yield
    finally:
        for connection in held:
            connection.close()
        until(lambda: service.metric("coconut_requests_in_progress") == 0)


@pytest.mark.parametrize(("media", "most"), [(JSON, limits.JSON_BYTES), (NPY, limits.NPY_BYTES)])
def test_a_body_stated_too_large_is_refused_before_any_of_it_is_sent(service, media, most):
    status, body = outcome(service.begin("/series", media, most + 1))
    assert status == 413
    assert f"{most >> 20} MiB" in body["error"]


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak of memory from /proc")
def test_bodies_past_each_limit_are_refused_with_memory_level(path):
    def peak():
        status = Path(f"/proc/{service.process.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) << 10

    cases = [
        (iter([b" " * limits.MIB] * 100), 413, "8 MiB"),
        (b'{"series":[' + b"[]," * 2_700_000 + b"[]]}", 413, "rows"),
        (b'{"series":[[' + b"1," * 4_000_000 + b"1]]}", 413, "values"),
        (b"[" * 8_000_000, 422, "nested"),
        (b"{" + b"".join(b'"%d":1,' % n for n in range(700_000)) + b'"":1}', 422, "fields"),
    ]
    with Service(path, 8) as service:
        service.post("/series", {"series": [[1] * 8]})
        before = peak()
        for body, status, cause in cases:
            assert_refused(service.post("/series", body), status, cause)
        # Keeping the first body, or parsing any of the long lists, would take more than this.
        assert peak() - before < 80 * limits.MIB
        assert service.count() == 1


def test_too_many_rows_are_refused(service):
    rows = np.ones((limits.ROWS + 1, 8), np.int8)
    assert_refused(service.post("/series", npy(rows), NPY), 413, "100,000 rows")


def test_a_full_queue_of_searches_refuses_more_but_not_writes(service):
    with holding(service, limits.IN_PROGRESS, "/search", JSON, 10):
        refused = service.post("/search", QUERY)
        assert_refused(refused, 429, "64 searches")
        assert refused.headers["Retry-After"] == "1"
        assert service.post("/series", {"series": [[1] * 8]}).status_code == 200
    assert service.post("/search", QUERY).status_code == 200


def test_bodies_in_progress_share_one_budget(service):
    count = limits.HELD_BYTES // limits.NPY_BYTES
    with holding(service, count, "/series", NPY, limits.NPY_BYTES):
        assert_refused(service.post("/search", QUERY), 429, "256 MiB")
        assert service.http.get("/health").status_code == 200
    assert service.post("/search", QUERY).status_code == 200


# Silence is cut short only once the sixth row is in, so that a slow test is never taken for it.
IMPATIENT = """
from coconut_lsm import Index
from coconut_lsm.server import limits
limits.STREAM_ROWS, add = 5, Index.add
def counted(index, *args, **options):
    ids = add(index, *args, **options)
    limits.STALL_SECONDS = 0.1 if len(index) > 5 else 60
    return ids
Index.add = counted
"""


def test_an_endless_or_silent_sender_is_told_what_was_kept(path):
    with Service(path, 2, prelude=IMPATIENT) as service:
        endless = service.post("/series", b"[1, 2]\n" * 9, LINES)
        assert (endless.status_code, endless.json()["kept"]) == (413, 5)
        stream = service.begin("/series", LINES)
        stream.send(chunk(b"[1, 2]\n[1,"))
        status, body = outcome(stream)
        assert (status, body["kept"], service.count()) == (408, 1, 6)
        assert outcome(service.begin("/series", JSON, 10))[0] == 408
