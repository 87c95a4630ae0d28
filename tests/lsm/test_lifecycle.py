"""The phase and the failure of a writer."""

import errno
import sys

import pytest

from coconut_lsm import StorageError
from coconut_lsm.lsm.lifecycle import Lifecycle
from coconut_lsm.lsm.locking import Waiters


@pytest.mark.parametrize("fails_at", range(5))
def test_a_failure_on_another_thread_is_never_reported_as_a_closed_index(fails_at):
    lifecycle = Lifecycle("index", Waiters())
    failure = OSError(errno.ENOSPC, "No space left on device")
    events = []

    def profile(frame, event, _):
        if len(events) == fails_at:
            lifecycle.fail(failure)
        events.append(event)

    with pytest.raises(StorageError):
        sys.setprofile(profile)
        try:
            lifecycle.require_writable()
        finally:
            sys.setprofile(None)
        lifecycle.fail(failure)
        lifecycle.require_writable()
