import contextlib
import functools
import itertools

import pytest

import coconut_lsm
from tests.server.service import Service


@contextlib.contextmanager
def through_services(folder):
    """Have `open` and `open_recordings` give a client of a new service, in place of the index."""
    with contextlib.ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        numbers, serving = itertools.count(), {}

        def served(opener, path, *arguments, **options):
            path = path or folder / f"temporary-{next(numbers)}"
            if path not in serving:
                opener(path, *arguments, **options).close()
                serving[path] = stack.enter_context(Service(path))
            return coconut_lsm.connect(serving[path].url)

        for name in "open", "open_recordings":
            patch.setattr(coconut_lsm, name, functools.partial(served, getattr(coconut_lsm, name)))
        yield
        assert serving, "the test opened no index, so it said nothing of the client"
        assert not any("Traceback" in service.log() for service in serving.values())


@pytest.fixture
def remotely(tmp_path):
    with through_services(tmp_path):
        yield
