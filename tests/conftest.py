import logging
import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from coconut_lsm import kernels

SOAK = bool(os.environ.get("COCONUT_SOAK"))

# A shell's background job inherits an ignored SIGINT, and the tests of Ctrl-C would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("COCONUT_DATA")
    if not folder:
        pytest.skip("needs real data: set COCONUT_DATA to its folder")
    return Path(folder)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "index.coconut"


@pytest.fixture
def in_an_empty_folder(tmp_path, monkeypatch, caplog):
    """Run a test as the manual's examples expect, and undo any log level that they set."""
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.NOTSET, "coconut_lsm")


@pytest.fixture(params=kernels.available())
def kernel_set(request, monkeypatch):
    """Runs a test with each kernel set that this CPU has, and with the NumPy reference."""
    monkeypatch.setenv("COCONUT_KERNELS", request.param)
    return request.param
