import faulthandler
import os
import sys
import tempfile
from pathlib import Path

import pytest


@pytest.fixture
def root():
    """A folder in memory where the system has one: these tests write a great many small files."""
    fast = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.TemporaryDirectory(dir=fast, prefix="coconut-") as folder:
        yield Path(folder).resolve()


@pytest.fixture
def path(root):
    return root / "index"


@pytest.fixture(autouse=True)
def no_hang():
    """A deadlock ends the process with every thread's stack, instead of stalling the suite."""
    faulthandler.dump_traceback_later(600, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()
