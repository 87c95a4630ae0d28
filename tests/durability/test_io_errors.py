import contextlib
import errno
import os
import random
import threading

import pytest

from coconut_lsm import StorageError
from tests.conftest import SOAK
from tests.durability.disk import FORGET, Disk, lay_out
from tests.durability.file_systems import Failing, Watched, failure, in_background
from tests.durability.recovering import ABSENT, check_recovery, record_steps, reopened
from tests.durability.workloads import CASES, KINDS, LSM_CASES, AnyLength, Series


def run_until_error(workload, path, system, sync):
    """The states that the index may now hold, and the error that reached the caller."""
    low, high, index = ABSENT, 0, None
    try:
        index = workload.create(path, sync=sync)
        for low in record_steps(workload, index, system, sync):
            high = low + 1
        low = high
        index.close()
    except StorageError as error:
        if index is not None and low < high:
            workload.check(index, low, high)  # searches go on
            with contextlib.suppress(StorageError):  # the background may have failed as well
                index.close()
        return low, high, error
    return low, high, None


def check_error_at(at, code, workload, sync, root):
    lay_out({}, root)
    path = root / "index"
    with Failing(root, at, code) as system:
        low, high, error = run_until_error(workload, path, system, sync)
        system.mend()
        count = system.count
        if error:
            assert error.errno == code
            assert os.strerror(code) in str(error) and str(root) in str(error)
        else:  # only tidying up, counting and closing the lock may fail in silence
            assert system.struck in (None, "remove", "size", "close")
        with reopened(workload, path, low) as index:
            number = workload.check(index, max(0, low), high)
    # Reopening must also have made durable what a failed sync left only in the cache.
    if type(workload) in (*KINDS.values(), AnyLength):
        disk = Disk()
        for event in system.trace:
            disk.follow(event)
        lay_out(disk.image(FORGET), root)
    with Watched():
        check_recovery(workload, path, number, number)
    return count


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EIO], ids=errno.errorcode.get)
@pytest.mark.parametrize("case", CASES)
def test_an_error_at_any_operation_is_reported_and_loses_nothing(case, code, root):
    make, sync = CASES[case]
    workload = make(10) if case in LSM_CASES else make()
    places = range(check_error_at(None, code, workload, sync, root))
    if SOAK and case in LSM_CASES:  # the cases with and without sync take turns
        places = places[sync != (code == errno.EIO) :: 2]
    for at in places if SOAK else random.Random(f"{case}{code}").sample(places, 4):
        check_error_at(at, code, workload, sync, root)


def fail_in_background(name, *_):
    if name == "create" and in_background():
        raise failure(errno.ENOSPC)


@pytest.mark.parametrize("kind", KINDS)
def test_a_background_failure_stops_writes_but_not_searches(kind, path):
    workload = KINDS[kind]()
    with Watched(fail_in_background), workload.create(path) as index:
        workload.run(index, 0, 1)
        for call in (index.flush, index.compact, lambda: workload.apply(index, 1)):
            with pytest.raises(StorageError, match=r"No space left.*open the index again"):
                call()
        workload.check(index, 1)
    check_recovery(workload, path, 1, 1)


def test_close_reports_a_failure_of_its_own_flush_and_releases_the_lock(path):
    workload = Series(1)
    with Watched(fail_in_background):
        index = workload.create(path)
        workload.run(index)
        with pytest.raises(StorageError, match="No space left"):
            index.close()
        index.close()
    check_recovery(workload, path, 1, 1)


def test_close_reports_a_failure_that_comes_while_it_waits(path):
    workload, closing = Series(0), threading.Event()
    armed = threading.Event()

    def before(name, *_):
        if in_background() and name == "create":
            closing.wait()
            raise failure(errno.EIO)
        if armed.is_set() and name == "sync":
            closing.set()

    with Watched(before):
        index = workload.create(path)
        for _ in range(2):  # the second batch freezes the first memtable
            index.add([workload.query] * 10)
        armed.set()
        with pytest.raises(StorageError, match="Input/output error"):
            index.close()
    with workload.open(path) as index:
        assert len(index) == 20


def test_a_failed_sync_is_never_tried_again(path):
    """A second try would report success for bytes that the first one lost."""
    workload, syncs = Series(3), []

    def fail_once(name, *_):
        if name == "sync":
            syncs.append(name)
            if len(syncs) == 1:
                raise failure(errno.EIO)

    index = workload.create(path, memory="1MB")
    workload.apply(index, 0)
    with Watched(fail_once):
        for call in (lambda: workload.apply(index, 1), index.flush):
            with pytest.raises(StorageError, match="Input/output error"):
                call()
        index.close()
    assert len(syncs) == 1
    check_recovery(workload, path, 1, 2)


def test_a_load_that_finds_no_space_leaves_the_handle_writable(path):
    workload = Series(9)
    with workload.create(path) as index:
        workload.run(index, 0, 7)
        index.flush()
        before = sorted(path.iterdir())

        def full(name, target, *_):
            if name == "create" and target.endswith(".run"):
                raise failure(errno.ENOSPC)

        with Watched(full), pytest.raises(StorageError, match="No space left"):
            workload.apply(index, 7)
        assert sorted(path.iterdir()) == before
        workload.run(index, 7)
        workload.check(index)
