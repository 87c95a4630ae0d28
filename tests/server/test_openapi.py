import re
import subprocess
import sys

import pytest

import coconut_lsm
from tests.conftest import SOAK
from tests.server.service import Service

CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_schema_conformance"
)
# The fuzzer reads each reply to its end, so watches end after their first poll.
BRIEF = """
from coconut_lsm.server import watches
watches._Alerts._seconds = property(lambda self: 0, lambda self, seconds: None)
"""
PHASES = "examples,coverage,fuzzing" if SOAK else "examples,fuzzing"
SOAK_ONLY = pytest.mark.skipif(not SOAK, reason="the other two cover the same routes")


@pytest.mark.parametrize(
    ("create", "length", "channels"),
    [
        (coconut_lsm.open, 2, 1),
        (coconut_lsm.open_recordings, "any", 2),
        pytest.param(coconut_lsm.open, 2, 2, marks=SOAK_ONLY),
        pytest.param(coconut_lsm.open_recordings, 2, 1, marks=SOAK_ONLY),
    ],
)
def test_schemathesis_finds_no_server_error_and_no_undescribed_reply(
    path, create, length, channels
):
    create(path, length, channels=channels).close()
    with Service(path, prelude=BRIEF, backups=str(path.parent / "backups")) as service:
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{service.url}/openapi.json"]
        command += ["--checks", CHECKS, "--max-examples", "500" if SOAK else "12", "--no-color"]
        command += ["--phases", PHASES, "--generation-deterministic"]
        command += ["--suppress-health-check", "all", "--request-timeout", "120"]
        run = subprocess.run(
            command, cwd=path.parent, env={"NO_PROXY": "*"}, capture_output=True, text=True
        )
        assert run.returncode == 0, run.stdout + run.stderr
        metrics = service.http.get("/metrics").text
        assert "Traceback" not in service.log()
    # It got past the checks of the input, to the index itself.
    reached = set(re.findall(r'requests_total\{route="POST /([^"]+)",status="200"', metrics))
    own = {"series", "delete", "get"} if create is coconut_lsm.open else {"recordings", "load"}
    assert reached >= {"search", "watch", "expire", "backup", "flush", "compact", "verify", *own}
