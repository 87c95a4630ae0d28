"""What a watch has reported survives a power cut at that moment, and so does its cursor."""

import errno
import threading
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import StorageError
from tests.durability.disk import FORGET, Disk, lay_out
from tests.durability.file_systems import Recorder, Watched, failure, in_background
from tests.oracle import walks

ROWS = walks(6, 8)


class Polling(Recorder):
    """Polls from another thread before each of a writer's operations, as a consumer might."""

    def __init__(self, root):
        super().__init__(root)
        self.watch, self.polls, self.consumer = None, [], ThreadPoolExecutor(1)
        self._writing = threading.get_ident()

    def _poll(self):
        return self.watch.poll().ids.tolist(), self.watch.cursor, len(self.trace)

    def poll(self):
        self.polls.append(self.consumer.submit(self._poll))
        wait(self.polls[-1:], 0.05)  # it may have to wait for the very sync that is due

    def perform(self, name, *arguments):
        if self.watch and threading.get_ident() == self._writing:
            self.poll()
        return super().perform(name, *arguments)


@pytest.mark.parametrize(("read_only", "sync"), [(False, True), (True, True), (True, False)])
def test_a_power_cut_loses_nothing_that_was_reported(tmp_path, read_only, sync):
    (root := tmp_path / "disk").mkdir()
    with Polling(root) as recorder, coconut_lsm.open(root / "index", 8, sync=sync) as index:
        handle = coconut_lsm.open(root / "index", read_only=True) if read_only else index
        recorder.watch = handle.watch(ROWS[0], np.inf)
        index.add(ROWS[0])
        index.add(ROWS[1:3])
        index.load(ROWS[3:5])
        index.add(ROWS[5])
        recorder.poll()
        recorder.consumer.shutdown()
        recorder.watch = None
    polls = [poll.result() for poll in recorder.polls]
    assert sorted(id_ for found, *_ in polls for id_ in found) == list(range(6))
    for found, cursor, moment in (poll for poll in polls if poll[0]):
        disk = Disk()
        for event in recorder.trace[:moment]:
            disk.follow(event)
        lay_out(disk.image(FORGET), tmp_path / "cut")
        with coconut_lsm.open(tmp_path / "cut" / "index", read_only=True) as survivor:
            assert survivor.get(found).tolist() == ROWS[found].tolist()
            survivor.watch(ROWS[0], np.inf, cursor=cursor)


def test_a_write_whose_sync_failed_is_never_reported(path):
    def fail(name, *_):
        if name == "sync" and not in_background():
            raise failure(errno.EIO)

    with coconut_lsm.open(path, 8) as index:
        index.add(ROWS[0])
        watch = index.watch(ROWS[0], np.inf)
        cursor = watch.cursor
        with Watched(fail), pytest.raises(StorageError):
            index.add(ROWS[1])
        with pytest.raises(StorageError):
            watch.poll()
        assert watch.cursor == cursor


def test_a_consumer_that_is_stuck_in_a_poll_does_not_hold_the_writer_up(path, monkeypatch):
    stuck, go = threading.Event(), threading.Event()
    hits = coconut_lsm.Index._hits
    monkeypatch.setattr(
        coconut_lsm.Index, "_hits", lambda *a: (stuck.set(), go.wait(20), hits(*a))[2]
    )
    with coconut_lsm.open(path, 8) as index, ThreadPoolExecutor() as pool:
        watch = index.watch(ROWS[0], np.inf)
        poll = pool.submit(watch.poll, 20)
        index.add(ROWS[0])
        assert stuck.wait(20)
        index.add(ROWS[1:])
        index.compact()
        assert not poll.done()
        go.set()
        assert (len(poll.result()), len(watch.poll())) == (1, 5)
