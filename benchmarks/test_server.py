"""The service on loopback: small requests against an empty route, a mix, and .npy ingest."""

import contextlib
import http.client
import json
import os
import re
import selectors
import shutil
import socket
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import coconut_lsm
from tests.oracle import walks
from tests.server.service import JSON, NPY, Service, npy

TINY = os.environ.get("COCONUT_BENCH") == "tiny"
LENGTH, CLIENTS = 256, 16

EMPTY_ROUTE = """
import socket, fastapi, uvicorn
app = fastapi.FastAPI()

@app.post("/{route}")
async def empty(request: fastapi.Request):
    await request.body()
    return dict()

listener = socket.create_server(("127.0.0.1", 0))
listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
print("http://127.0.0.1:%d" % listener.getsockname()[1], flush=True)
config = uvicorn.Config(app, loop={loop!r}, http={http!r}, log_level="warning", access_log=False)
uvicorn.Server(config).run([listener])
"""
STACKS = {"uvloop and httptools": ("uvloop", "httptools"), "plain uvicorn": ("asyncio", "h11")}


def figure(measure, value, unit, target=None):
    return {"measure": measure, "value": float(value), "unit": unit, "target": target}


def post_all(service, requests):
    """Send (route, media type, body) on one connection. Returns (route, status, seconds) of each.

    The client shares the cores with the service, so it is the lightest that Python has.
    """
    connection, done = http.client.HTTPConnection("127.0.0.1", service.port, timeout=60), []
    for route, media, body in requests:
        started = time.perf_counter()
        connection.request("POST", route, body, {"Content-Type": media})
        response = connection.getresponse()
        response.read()
        done.append((route, response.status, time.perf_counter() - started))
    connection.close()
    return done


def together(service, shares):
    started = time.perf_counter()
    with ThreadPoolExecutor(len(shares)) as pool:
        done = [one for some in pool.map(lambda s: post_all(service, s), shares) for one in some]
    return done, time.perf_counter() - started


def requests_a_second(service, route, bodies):
    """Each client sends its next body once it has a reply. One thread plays them all, on bare
    sockets: a dearer client would take the cores from either server, and flatter the ratio."""
    head = f"POST /{route} HTTP/1.1\r\nHost: localhost\r\nContent-Type: {JSON}\r\n".encode()
    unsent = [b"%bContent-Length: %d\r\n\r\n%b" % (head, len(body), body) for body in bodies]
    with contextlib.ExitStack() as stack:
        waiting = stack.enter_context(selectors.DefaultSelector())
        address = "127.0.0.1", service.port
        clients = [stack.enter_context(socket.create_connection(address)) for _ in range(CLIENTS)]
        started = time.perf_counter()
        for client in clients:
            waiting.register(client, selectors.EVENT_READ, bytearray())
            client.sendall(unsent.pop())
        while waiting.get_map():
            for (client, _, _, reply), _ in waiting.select():
                reply += (piece := client.recv(1 << 16))
                assert piece, service.log()
                if (end := reply.find(b"\r\n\r\n")) < 0:
                    continue
                if len(reply) == end + 4 + int(re.search(rb"content-length: (\d+)", reply)[1]):
                    assert reply.startswith(b"HTTP/1.1 200"), reply
                    reply.clear()
                    client.sendall(unsent.pop()) if unsent else waiting.unregister(client)
        return len(bodies) / (time.perf_counter() - started)


@pytest.mark.parametrize(
    ("route", "field", "options", "title", "target"),
    [
        ("search", "queries", {"k": 10}, "one-query searches", "at least 0.6"),
        ("series", "series", {}, "one-row durable adds", "at least 0.5"),
    ],
    ids=["search", "add"],
)
def test_small_requests(benchmark, scratch, route, field, options, title, target):
    """The servers take turns at the same JSON bodies. The first round is not timed."""
    rows, count, rounds = (500, 2 * CLIENTS, 1) if TINY else (100_000, 3_000, 5)
    with coconut_lsm.open(scratch / "index", LENGTH) as index:
        index.load(walks(rows, LENGTH))
    bodies = [
        json.dumps({field: [w.tolist()], **options}).encode() for w in walks(count, LENGTH, 1)
    ]
    with contextlib.ExitStack() as stack:
        servers = {"ours": stack.enter_context(Service(scratch / "index"))}
        for name, (loop, parser) in STACKS.items():
            code = EMPTY_ROUTE.format(route=route, loop=loop, http=parser)
            servers[name] = stack.enter_context(Service(scratch / loop, prelude=code))
        rates = {name: [] for name in servers}

        def each_server():
            for name, server in servers.items():
                rates[name].append(requests_a_second(server, route, bodies))

        benchmark.pedantic(each_server, rounds=rounds + 1)
        assert servers["ours"].count() == rows + (route == "series") * count * (rounds + 1)
    ours = np.array(rates.pop("ours")[1:])
    figures = [figure(title, np.median(ours), "requests/s")]
    for name, empty in rates.items():
        figures += [
            figure(f"{title}: the empty route on {name}", np.median(empty[1:]), "requests/s"),
            figure(f"{title}, against that on {name}", np.median(ours / empty[1:]), "x", target),
        ]
    benchmark.extra_info["figures"] = figures


def test_sixteen_clients_add_and_search(benchmark, tmp_path):
    rows, turns, batch = (2_000, 5, 10) if TINY else (100_000, 60, 10)
    with coconut_lsm.open(tmp_path / "index", LENGTH) as index:
        index.load(walks(rows, LENGTH))

    def requests(seed):
        for some in walks(turns * (batch + 1), LENGTH, seed).reshape(turns, -1, LENGTH):
            yield "/series", NPY, npy(some[1:])
            yield "/search", JSON, json.dumps({"queries": some[:1].tolist(), "k": 10}).encode()

    shares = [list(requests(seed)) for seed in range(1, CLIENTS + 1)]
    with Service(tmp_path / "index") as service:
        service.count()
        done, seconds = benchmark.pedantic(together, (service, shares), rounds=1)
        stored = service.count()
    failed = sum(status != 200 for _, status, _ in done)
    figures = [
        figure(f"{CLIENTS} clients on {rows:,} walks", len(done) / seconds, "requests/s"),
        figure(f"{CLIENTS} clients, failed", failed, "requests", "0"),
    ]
    for route, name in ("/series", f"add {batch} rows"), ("/search", "search, k=10"):
        times = [1e3 * took for asked, _, took in done if asked == route]
        figures += [
            figure(f"{CLIENTS} clients, {name}, p{p}", float(np.percentile(times, p)), "ms")
            for p in (50, 99)
        ]
    benchmark.extra_info["figures"] = figures
    assert failed == 0
    assert stored == rows + CLIENTS * turns * batch


def test_npy_ingest_against_the_library(benchmark, tmp_path):
    """The same durable batches each way, in turns. Each way first takes a few untimed."""
    size, count, rounds = (200, 4, 1) if TINY else (4_000, 24, 2)
    batches = np.split(walks(size * count, LENGTH), count)
    requests = [("/series", NPY, npy(batch)) for batch in batches]
    path, warm = tmp_path / "index", count // 4

    def library():
        with coconut_lsm.open(path, LENGTH) as index:
            for batch in batches[:warm]:
                index.add(batch)
            started = time.perf_counter()
            for batch in batches:
                index.add(batch)
            return time.perf_counter() - started

    def served(clients):
        with Service(path, LENGTH) as service:
            together(service, [requests[first:warm:clients] for first in range(clients)])
            _, seconds = together(service, [requests[first::clients] for first in range(clients)])
            assert service.count() == size * (warm + count)
        return seconds

    ways = {"library": library, "1 client": lambda: served(1), "4 clients": lambda: served(4)}
    rates = {name: [] for name in ways}

    def each_way():
        for name, way in ways.items():
            rates[name].append(size * count / way())
            shutil.rmtree(path)

    benchmark.pedantic(each_way, rounds=rounds)
    own = statistics.median(rates.pop("library"))
    figures = [figure(f"library add, batches of {size:,}", own, "series/s")]
    for name, found in rates.items():
        rate = statistics.median(found)
        figures += [
            figure(f".npy ingest, {name}", rate, "series/s"),
            figure(f".npy ingest, {name}, against the library", rate / own, "x", "at least 0.5"),
        ]
    benchmark.extra_info["figures"] = figures
