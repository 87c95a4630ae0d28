"""An index that is shared, forked, interrupted and written to for a long time."""

import gc
import multiprocessing
import os
import signal
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import coconut_lsm
from coconut_lsm.storage.folder import Folder
from tests.conftest import SOAK
from tests.durability.file_systems import wait_until_idle
from tests.oracle import assert_exact, assert_same, walks


@pytest.fixture
def index(path):
    with coconut_lsm.open(path, 32, sync=False, threads=2) as index:
        yield index


def test_threads_that_add_one_id_at_once_leave_one_series(index):
    rows, start = walks(4, 32), threading.Barrier(4)

    def add(row):
        start.wait()
        index.add(row, 7)
        return index.search(row, 5).ids.tolist()

    with ThreadPoolExecutor(4) as pool:
        for _ in range(50):
            assert list(pool.map(add, rows)) == [[7]] * 4
    assert len(index) == 1 and index.get(7).tolist() in rows.tolist()


def test_threads_get_distinct_automatic_ids_and_find_their_own_writes(path):
    def add(batch):
        ids = index.add(batch)
        assert index.search(batch).ids.ravel().tolist() == ids.tolist()
        return ids

    rows = walks(3000, 32)
    with coconut_lsm.open(path, 32, sync=False, memory="400KB") as index:
        with ThreadPoolExecutor(4) as pool:
            ids = np.concatenate(list(pool.map(add, np.array_split(rows, 200))))
        assert np.array_equal(index.get(ids), rows) and len(index) == 3000


def test_one_row_adds_and_many_flushes_do_not_pile_up(path):
    rows, process = walks(10_000, 32), psutil.Process()
    descriptors, files = process.num_fds(), []
    with coconut_lsm.open(path, 32, sync=False) as index:
        for number, row in enumerate(rows):
            index.add(row)
            if number % (20 if SOAK else 125) == 0:
                index.flush()
                files.append(len(os.listdir(path)))
                assert process.num_fds() <= descriptors + 4
        assert max(files) <= 32
        assert_exact(index.search(rows[77], 5), rows, rows[77], 5)
    assert process.num_fds() <= descriptors


def test_one_row_adds_keep_no_more_than_the_memory_setting(path):
    rows = walks(40_000 if SOAK else 10_000, 32)
    with coconut_lsm.open(path, 32, sync=False, memory="512KB") as index:
        tracemalloc.start()
        try:
            for row in rows:
                index.add(row)
            wait_until_idle(index)
            gc.collect()
            held, _ = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert held < rows.nbytes


@pytest.mark.parametrize("how", ["delete", "expire"])
def test_deleting_everything_and_compacting_frees_the_space(index, path, how):
    for _ in range(5):
        ids = index.add(walks(3000, 32), times=1, labels="label")
        assert (index.delete(ids) if how == "delete" else index.expire(2)) == 3000
        index.compact()
        assert sum(file.stat().st_size for file in path.iterdir()) < 4096


def test_compact_waits_for_a_flush_that_has_only_its_files_left_to_remove(path, monkeypatch):
    discard, installed, removed = Folder.discard, threading.Event(), threading.Event()

    def late(folder, paths):
        if threading.current_thread().name == "coconut-flush":
            installed.set()
            time.sleep(0.3)
            removed.set()
        discard(folder, paths)

    monkeypatch.setattr(Folder, "discard", late)
    with coconut_lsm.open(path, 32, sync=False) as index:
        index.add(walks(10, 32))
        flushing = threading.Thread(target=index.flush)
        flushing.start()
        installed.wait()
        index.compact()
        assert removed.is_set()
        flushing.join()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_searches_and_is_told_not_to_write(index):
    index.add(rows := walks(20_000, 32))
    expected = index.search(rows[:50], 5)

    def in_the_child():
        assert_same(index.search(rows[:50], 5), expected)
        with pytest.raises(coconut_lsm.CoconutError, match="forked"):
            index.add(rows[0])
        index.close()

    child = multiprocessing.get_context("fork").Process(target=in_the_child)
    child.start()
    child.join(60)
    code = child.exitcode
    child.kill()
    assert code == 0
    assert index.add(rows[0]).tolist() == [20_000]


@pytest.fixture
def ctrl_c():
    """Starts a timer that acts as Ctrl-C does. The work it stops would take hours."""
    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    timer = threading.Timer(0.2, signal.pthread_kill, [threading.get_ident(), signal.SIGUSR1])
    yield timer.start
    timer.cancel()
    signal.signal(signal.SIGUSR1, before)


@pytest.mark.timeout(60, method="thread")
def test_ctrl_c_stops_a_long_dtw_search(path, kernel_set, ctrl_c):
    rows = np.random.default_rng(0).standard_normal((200, 30_000), "f4")
    with coconut_lsm.open(path, 30_000, sync=False, threads=2) as index:
        index.add(rows[:100])
        with pytest.raises(KeyboardInterrupt):
            ctrl_c()
            index.search(rows[100:], 50, dtw=1.0)
        assert index.search(rows[5]).ids.tolist() == [5]


@pytest.mark.timeout(60, method="thread")
def test_ctrl_c_stops_a_long_load_and_leaves_nothing_of_it(path, ctrl_c):
    rows = walks(10, 32)
    with coconut_lsm.open(path, 32, sync=False, memory="1MB") as index:
        index.add(rows)
        index.flush()
        files = sorted(os.listdir(path))
        with pytest.raises(KeyboardInterrupt):
            ctrl_c()
            index.load(np.broadcast_to(rows[0], (10**9, 32)))
        assert sorted(os.listdir(path)) == files
        assert index.add(rows[0]).tolist() == [10] and len(index) == 11
