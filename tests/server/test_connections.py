import contextlib
import socket

import coconut_lsm
from tests.oracle import walks
from tests.server.service import Service, until

FEW_DESCRIPTORS = "import resource; resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))"


def closed(connection):
    try:
        return connection.recv(1) == b""
    except ConnectionResetError:
        return True


def test_silent_connections_are_closed_and_cost_the_index_no_descriptor(path):
    prelude = f"{FEW_DESCRIPTORS}\nfrom coconut_lsm.server import limits\nlimits.STALL_SECONDS = 1"
    with Service(path, 4, prelude=prelude) as service, contextlib.ExitStack() as stack:
        silent = [
            stack.enter_context(socket.create_connection(("127.0.0.1", service.port), 30))
            for _ in range(100)
        ]
        for connection in silent:  # half a request also brings one out of the kernel's queue
            with contextlib.suppress(ConnectionError):
                connection.sendall(b"GET /hea")
        assert all(map(closed, silent))
        until(lambda: service.http.get("/health").status_code == 200)
        assert service.http.post("/series", json={"series": [[1, 2, 3, 4]]}).json()["ids"] == [0]
        assert "Traceback" not in service.log()


def test_a_reply_with_too_much_text_is_refused(path):
    with coconut_lsm.open(path, 4) as index:
        index.add(walks(30, 4), labels="x" * 60_000)
    with Service(path) as service:
        few, many = (
            service.http.post("/search", json={"queries": [[1, 2, 3, 4]], "k": k}) for k in (2, 30)
        )
        assert (few.status_code, many.status_code) == (200, 422)
        assert "1,000,000 characters" in many.json()["error"]
