import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from coconut_lsm import CorruptionError, InputError
from coconut_lsm.storage.log import Log
from tests.conftest import SOAK
from tests.durability.damage import flipped, specimen
from tests.durability.disk import image_of, lay_out
from tests.durability.file_systems import Watched, wait_until_idle
from tests.durability.recovering import check_recovery
from tests.durability.workloads import KINDS, Recordings, Series
from tests.oracle import walks


@pytest.mark.parametrize("kind", KINDS)
def test_a_backup_during_writes_holds_a_state_from_while_it_ran(kind, root):
    workload, done, backups = KINDS[kind](100 if SOAK else 32), [0], []

    def write():
        for number in range(len(workload.steps)):
            workload.apply(index, number)
            done[0] = number + 1

    with workload.create(root / "index", sync=False) as index, ThreadPoolExecutor(1) as pool:
        writing = pool.submit(write)
        while not backups or not writing.done():
            low, target = done[0], root / f"backup {len(backups)}"
            index.backup(target)
            backups.append((target, low, min(done[0] + 1, len(workload.steps))))
            index.verify()
        writing.result()
    for target, low, high in backups[:: 1 + len(backups) // 8]:
        check_recovery(workload, target, low, high)


def test_a_backup_outlives_the_files_that_a_merge_removes_under_it(root):
    workload, merged = Series(), []

    def merge_once(name, target, *_):
        if name == "create" and "partial" in target and not merged:
            merged.append(target)
            workload.run(index, 7)

    with workload.create(root / "index") as index:
        workload.run(index, 0, 7)
        with Watched(merge_once):
            index.backup(root / "backup")
    assert not (root / "index" / os.path.basename(merged[0])).exists()
    check_recovery(workload, root / "backup", 7, 7)


def test_a_record_that_arrives_as_a_backup_starts_is_copied_or_left_out(root, monkeypatch):
    workload, entry = Series(2), Log.entry

    def after_a_write(log):
        monkeypatch.undo()
        size = log.size
        writing.start()  # its record reaches the log, and then waits for the backup's lock
        while log.size == size and writing.is_alive():
            time.sleep(0.001)
        return entry(log)

    writing = threading.Thread(target=lambda: workload.apply(index, 1))

    with workload.create(root / "index", memory="1MB") as index:
        workload.apply(index, 0)
        monkeypatch.setattr(Log, "entry", after_a_write)
        index.backup(root / "backup")
        writing.join()
        workload.check(index)
    check_recovery(workload, root / "backup", 1, 2)


@pytest.mark.parametrize("extension", [".run", ".log"])
def test_a_backup_of_damaged_data_fails_and_leaves_nothing(extension, root):
    workload, image = specimen("series")
    name = max(image, key=lambda name: name.endswith(extension) * len(image[name]))
    lay_out(image | {name: flipped(image[name], len(image[name]) // 2)}, root / "index")
    index = workload.open(root / "index", read_only=True)
    with index, pytest.raises(CorruptionError, match=name):
        index.backup(root / "backup")
    assert os.listdir(root) == ["index"]


def test_a_backup_overwrites_nothing(root):
    lay_out({"notes": b"mine"}, root / "taken")
    with Series().create(root / "index") as index:
        before = image_of(root)
        with pytest.raises(InputError, match="already holds files"):
            index.backup(root / "taken")
        with pytest.raises(InputError, match="inside the index"):
            index.backup(root / "index" / "copy")
        assert image_of(root) == before


def settled_size(index, path):
    """The folder's size once the background thread has gone quiet, with no help from flush."""
    wait_until_idle(index)
    return sum(file.stat().st_size for file in path.iterdir())


def expiring(index, turn, rows):
    index.add(rows, times=turn)
    index.expire(turn - 9)


def replacing(index, turn, rows):
    index.add(rows, ids=np.arange(len(rows)) + turn % 10 * len(rows))


def deleting(index, turn, rows):
    ids = index.add(rows) - 10 * len(rows)
    index.delete(ids[ids >= 0])


def dropping(index, turn, rows):
    index.append(str(turn), rows[:6].ravel())
    if turn >= 10:
        index.delete(str(turn - 10))


@pytest.mark.parametrize("step", [expiring, replacing, deleting, dropping])
def test_a_stream_that_adds_and_removes_for_ever_stays_a_steady_size(step, path):
    workload = (Recordings if step is dropping else Series)(0)
    rows, turns, sizes = walks(100, 16), 300 if SOAK else 140, []
    with Watched(), workload.create(path, memory="100KB") as index:
        for turn in range(turns):
            step(index, turn, rows)
            if turn == 9:
                live, full = len(index), settled_size(index, path)
            elif turn % 13 == 0:
                sizes.append(settled_size(index, path))
        assert len(index) == live
    assert np.median(sizes[-5:]) < 3 * full  # with nothing freed, it would be above 10 times
