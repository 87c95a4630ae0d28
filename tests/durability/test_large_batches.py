"""A large batch is synced and summarised by other threads while it is still being written."""

import errno
import random
import threading

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import StorageError
from coconut_lsm.lsm import writer
from coconut_lsm.storage import log_writer
from tests.durability.disk import FORGET, Disk, Tear, lay_out
from tests.durability.file_systems import Recorder, Watched, failure
from tests.durability.test_power_cuts import moments
from tests.oracle import assert_exact, walks

BATCH, PIECE = 1100, 20_000
ROWS = walks(3 * BATCH, 16)
BATCHES = np.split(ROWS, 3)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(log_writer, "_SYNC_STEP", PIECE)
    monkeypatch.setattr(writer, "OVERLAP_BYTES", PIECE)


def batches_in(index):
    count, rest = divmod(len(index), BATCH)
    rows = ROWS[: count * BATCH]
    assert not rest and np.array_equal(index.get(range(len(rows))), rows)
    assert_exact(index.search(ROWS[0], k=5), rows, ROWS[0], 5)
    return count


def is_piece(name, *arguments):
    return name == "write" and len(arguments[2]) == PIECE


def wait_for_syncs():
    for thread in threading.enumerate():
        if thread.name == "coconut-sync":
            thread.join()


def test_a_cut_between_pieces_leaves_whole_batches(root, monkeypatch):
    (root / "first").mkdir()
    start_sync = log_writer.LogWriter._sync_in_background
    monkeypatch.setattr(
        log_writer.LogWriter, "_sync_in_background", lambda *a: (start_sync(*a), wait_for_syncs())
    )
    with (
        Recorder(root / "first") as recorder,
        coconut_lsm.open(root / "first/index", 16, threads=2) as index,
    ):
        for number, batch in enumerate(BATCHES):
            recorder.progress(number, number + 1)
            index.add(batch, labels=str(number))
            recorder.progress(number + 1, number + 1)
        assert batches_in(index) == 3 and index.search(ROWS[-1]).labels.tolist() == ["2"]
        trace = list(recorder.trace)
    assert sum(event[0] == "sync" and event[2][0][0] == "_sync_to_target" for event in trace) == 12
    for _, disk, allowed in moments(trace, Disk(), None):
        for fate in (FORGET, Tear(random.Random(len(trace)))) if allowed else ():
            lay_out(disk.image(fate), root / "after")
            with coconut_lsm.open(root / "after/index", read_only=True) as index:
                assert allowed[0] <= batches_in(index) <= allowed[1]


def failing_behind_the_copy(interrupt=False):
    """The first sync behind the copy fails, and with `interrupt`, Ctrl-C follows it."""
    failures = [failure(errno.EIO)]

    def before(name, *arguments):
        if is_piece(name, *arguments):
            wait_for_syncs()
            if interrupt and not failures:
                raise KeyboardInterrupt
        elif name == "sync" and threading.current_thread().name == "coconut-sync" and failures:
            raise failures.pop()

    return Watched(before)


def test_a_sync_that_fails_behind_the_copy_fails_the_write(path):
    with (
        failing_behind_the_copy(),
        coconut_lsm.open(path, 16, threads=2) as index,
        pytest.raises(StorageError, match="Input/output error"),
    ):
        index.add(BATCHES[0])


@pytest.mark.parametrize("rows", [ROWS[0], BATCHES[1]], ids=["row", "batch"])
def test_without_sync_a_failure_behind_the_copy_fails_the_next_write(path, rows):
    with failing_behind_the_copy(), coconut_lsm.open(path, 16, threads=2, sync=False) as index:
        index.add(BATCHES[0])
        with pytest.raises(StorageError, match="Input/output error"):
            index.add(rows)
    with coconut_lsm.open(path) as index:
        assert batches_in(index) == 1


def test_close_reports_a_failure_behind_a_copy_that_ctrl_c_stopped(path):
    """Every whole record is durable by then, but the failed sync may have lost the mark."""
    with failing_behind_the_copy(interrupt=True), coconut_lsm.open(path, 16, threads=2) as index:
        index.add(ROWS[:2])
        with pytest.raises(KeyboardInterrupt):
            index.add(BATCHES[1])
        with pytest.raises(StorageError, match="Input/output error"):
            index.close()
    with coconut_lsm.open(path) as index:
        assert len(index) == 2 and np.array_equal(index.get([0, 1]), ROWS[:2])


def test_ctrl_c_between_pieces_leaves_the_batch_out_and_later_writes_durable(root):
    (root / "first").mkdir()
    pieces = []

    def before(name, *arguments):
        if is_piece(name, *arguments):
            pieces.append(arguments[1])
            if len(pieces) == 3:
                raise KeyboardInterrupt

    with (
        Recorder(root / "first") as recorder,
        coconut_lsm.open(root / "first/index", 16, threads=2) as index,
    ):
        recorder._before = before
        with pytest.raises(KeyboardInterrupt):
            index.add(BATCHES[1])
        wait_for_syncs()
        assert len(index) == 0
        index.add(ROWS[:2])
        *_, (_, disk, _) = moments(list(recorder.trace), Disk())
    lay_out(disk.image(FORGET), root / "after")
    with coconut_lsm.open(root / "after/index") as index:
        assert len(index) == 2 and np.array_equal(index.get([0, 1]), ROWS[:2])


def test_a_batch_is_stored_when_no_thread_can_be_started(path, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    with coconut_lsm.open(path, 16, threads=2) as index:
        monkeypatch.setattr(threading.Thread, "start", refuse)
        index.add(BATCHES[0])
        assert batches_in(index) == 1
