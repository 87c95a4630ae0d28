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


@pytest.mark.parametrize("create", [coconut_lsm.open, coconut_lsm.open_recordings])
def test_schemathesis_finds_no_server_error_and_no_undescribed_reply(path, create):
    create(path, 2).close()
    with Service(path) as service:
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{service.url}/openapi.json"]
        command += ["--checks", CHECKS, "--max-examples", "500" if SOAK else "15", "--no-color"]
        command += ["--phases", "coverage,fuzzing", "--generation-deterministic"]
        command += ["--suppress-health-check", "all", "--request-timeout", "120"]
        run = subprocess.run(
            command, cwd=path.parent, env={"NO_PROXY": "*"}, capture_output=True, text=True
        )
        assert run.returncode == 0, run.stdout + run.stderr
        metrics = service.http.get("/metrics").text
        assert "Traceback" not in service.log()
    # It got past the checks of the input, to the index itself.
    assert len(re.findall(r'requests_total\{route="POST [^"]+",status="200"', metrics)) == 2
