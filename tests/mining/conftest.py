import contextlib
import math

import pytest

from coconut_lsm.mining import profile
from coconut_lsm.recordings.windows import Windows

METHODS = {"join": 0.0, "searches": math.inf}
GIVING_WAY = 1e-12  # searches begin, and the join soon takes over


@contextlib.contextmanager
def only(method):
    """The choice goes by time, so a test must make it. A number is the join's supposed time."""
    plan = Windows._plan_join

    def planned(windows):
        plan(windows)
        windows.join_seconds = METHODS.get(method, method)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Windows, "_plan_join", planned)
        patch.setattr(profile, "MIN_SEARCH_SECONDS", 0)
        yield


@pytest.fixture(params=METHODS)
def method(request):
    with only(request.param):
        yield request.param
