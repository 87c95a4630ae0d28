import pytest

import coconut_lsm
from tests.server.service import Service

# On a busy machine, a test may need longer than usual to send the rest of a refused stream.
PATIENT = "from coconut_lsm.server import stream; stream._LINGER_SECONDS = 60"


@pytest.fixture(scope="session")
def running(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("served") / "index", 8, prelude=PATIENT) as service:
        yield service


@pytest.fixture
def service(running):
    """A service of series of length 8. Starting one is slow, so tests share it, rows and all."""
    yield running
    assert "Traceback" not in running.log()


@pytest.fixture(scope="session")
def ward(tmp_path_factory):
    path = tmp_path_factory.mktemp("served") / "ward"
    coconut_lsm.open_recordings(path, 8).close()
    with Service(path) as service:
        yield service
