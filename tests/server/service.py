"""The real service in a process of its own, on loopback, and clients for it."""

import atexit
import contextlib
import functools
import http.client
import io
import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import httpx
import numpy as np

ROOT = Path(__file__).parents[2]
JSON, NPY, LINES = "application/json", "application/x-npy", "application/x-ndjson"


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return result


@functools.cache
def _forker():
    command, pipe = [sys.executable, "-m", "tests.server.forker"], subprocess.PIPE
    process = subprocess.Popen(command, cwd=ROOT, stdin=pipe, stdout=pipe, text=True, bufsize=1)
    atexit.register(process.communicate)
    return process, threading.Lock()


def _ask(**request):
    process, lock = _forker()
    with lock:
        print(json.dumps(request), file=process.stdin)
        return json.loads(process.stdout.readline())


class Forked:
    """Like a Popen of `python -c code`, without the second that importing the service takes."""

    def __init__(self, code, log, token):
        self.pid, self._status = _ask(code=code, log=str(log), token=token), None

    def poll(self):
        if self._status is None:
            self._status = _ask(poll=self.pid)
        return self._status

    def wait(self, seconds=60):
        until(lambda: self.poll() is not None, seconds)
        return self._status

    def terminate(self, number=signal.SIGTERM):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self.terminate(signal.SIGKILL)


class Service:
    """`prelude` is Python that the process runs first. `words` start it by the command line."""

    def __init__(self, path, length=None, token="", prelude="", words=None, port=0, **options):
        self.path, self._log = path, Path(f"{path}.stderr")
        call = f"serve({str(path)!r}, length={length!r}, port={port}, **{options!r})"
        if words:
            call = f"raise SystemExit(main({[*words, '--port', str(port)]!r}))"
        imports = "from coconut_lsm.cli import main; from coconut_lsm.server import serve"
        self._log.write_text("")
        self.process = Forked(f"{prelude}\n{imports}\n{call}", self._log, token)
        try:
            self.url, self.port = until(self._address)
        except BaseException:
            self.process.kill()
            raise
        self.http = self.client()

    def _address(self):
        assert self.process.poll() is None, self.log()
        found = re.search(r"http://127\.0\.0\.1:(\d+)\n", self.log())
        return found and (found[0].strip(), int(found[1]))

    def log(self):
        return self._log.read_text()

    def client(self):
        # There is no TLS here, and loading the certificates takes longer than most tests.
        return httpx.Client(base_url=self.url, timeout=60, trust_env=False, verify=False)

    def post(self, route, body, media=JSON, **options):
        content = json.dumps(body) if isinstance(body, dict) else body
        return self.http.post(route, content=content, headers={"Content-Type": media}, **options)

    def count(self):
        return self.http.get("/stats").json()["series"]

    def metric(self, name, token="none"):
        text = self.http.get("/metrics", headers={"Authorization": f"Bearer {token}"}).text
        found = re.search(rf"^{re.escape(name)} (\S+)$", text, re.M)
        return float(found[1]) if found else 0

    def connect(self):
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)

    def begin(self, route, media, size=None):
        """A POST whose headers are sent, and whose body is up to the caller."""
        connection = self.connect()
        connection.putrequest("POST", route)
        connection.putheader("Content-Type", media)
        framing = ("Transfer-Encoding", "chunked") if size is None else ("Content-Length", size)
        connection.putheader(*framing)
        connection.endheaders()
        return connection

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.http.close()
        self.process.kill()
        self.process.wait()


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


def outcome(connection):
    with contextlib.closing(connection):
        response = connection.getresponse()
        return response.status, json.loads(response.read())


def assert_refused(response, status, *words):
    assert response.status_code == status, response.text
    for word in words:
        assert word in response.json()["error"]
