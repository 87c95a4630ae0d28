import socket

import pytest

from coconut_lsm import InputError
from coconut_lsm.server import serve
from tests.server.service import Service, assert_refused

BODY = {"series": [[1] * 8]}


@pytest.fixture
def no_sockets(monkeypatch):
    def refuse(*_, **__):
        pytest.fail("the network was used")

    for name in "create_server", "getaddrinfo", "gethostbyname":
        monkeypatch.setattr(socket, name, refuse)
    monkeypatch.setattr(socket.socket, "__init__", refuse)


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "localhost.example"])
def test_listening_beyond_loopback_needs_a_token(path, host, no_sockets, monkeypatch):
    monkeypatch.setenv("COCONUT_TOKEN", " ")
    with pytest.raises(InputError, match="Set COCONUT_TOKEN"):
        serve(path, length=8, host=host)
    assert not path.exists()


def test_a_token_that_no_header_can_carry_is_refused_unshown(path, no_sockets, monkeypatch):
    monkeypatch.setenv("COCONUT_TOKEN", "sésame")
    with pytest.raises(InputError, match="ASCII") as raised:
        serve(path, length=8)
    assert "sésame" not in str(raised.value)


def test_a_token_guards_every_route_but_health_and_the_page_and_is_never_shown(path):
    token = "made-up-for-this-test"
    right = {"Authorization": f"Bearer {token}", "Host": "behind.a.proxy.example"}
    with Service(path, 8, token) as service:
        description = service.http.get("/openapi.json", headers=right).json()
        assert description["security"] == [{"token": []}]
        for route, methods in description["paths"].items():
            for method in methods:
                status = service.http.request(method, route).status_code
                assert status == (200 if route in ("/health", "/") else 401)
        for wrong in f"Bearer {token}x", f"Bearer {token[:-1]}", f"Basic {token}", b"Bearer \xe9":
            refused = service.http.post("/series", json=BODY, headers={"Authorization": wrong})
            assert_refused(refused, 401, "Bearer")
        assert service.http.post("/series", json=BODY, headers=right).json()["ids"] == [0]
        assert token not in service.http.get("/metrics", headers=right).text + service.log()


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Content-Type": "text/plain"}, 415),
        ({"Content-Type": "text/plain; application/json"}, 415),
        ({"Content-Type": "application/x-www-form-urlencoded"}, 415),
        ({"Content-Type": "multipart/form-data"}, 415),
        ({"Content-Type": ""}, 415),
        ({"Content-Encoding": "gzip"}, 415),
        ({"Host": "site.example:8000"}, 403),
        ({"Host": "127.0.0.1.site.example"}, 403),
        ({"Origin": "https://site.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "LOCALHOST:8000", "Content-Type": "application/json; charset=utf-8"}, 200),
        ({"Host": "[::1]:8000"}, 200),
    ],
)
def test_what_a_web_page_can_send_writes_nothing(service, headers, status):
    before = service.count()
    assert service.http.post("/series", json=BODY, headers=headers).status_code == status
    assert service.count() == before + (status == 200)


def test_a_browser_that_asks_first_is_not_given_leave(service):
    asking = {"Origin": "https://site.example", "Access-Control-Request-Method": "POST"}
    response = service.http.options("/series", headers=asking)
    assert response.status_code == 403
    assert "access-control-allow-origin" not in response.headers
