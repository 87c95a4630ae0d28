"""Many recordings that take small appends for ever, and readers that follow them."""

import numpy as np
import pytest

import coconut_lsm
from tests.conftest import SOAK
from tests.durability.file_systems import Watched, wait_until_idle
from tests.lsm.footprint import memory_bytes
from tests.oracle import walks
from tests.recordings.signals import NOON, SECOND, dates

CHUNK, KEPT_TURNS = 8, 5


def one_turn(index, names, turn, clock):
    now, chunks = dates(NOON + turn * CHUNK * SECOND), walks(len(names), CHUNK, turn)
    given = {"start": now, "rate": 1} if clock == "rate" else {"times": now}
    index.append_many(dict(zip(names, chunks, strict=True)), **given)
    index.expire(dates(NOON + (turn + 1 - KEPT_TURNS) * CHUNK * SECOND))


@pytest.mark.parametrize(
    ("length", "clock", "memory"),
    [
        (16, "rate", "600KB"),
        (16, "times", "600KB"),
        ("any", "rate", "120KB"),
        ("any", "times", "120KB"),
    ],
)
def test_recordings_that_append_and_expire_for_ever_stay_a_steady_size(length, clock, memory, path):
    """Sizes rise and fall with flushes and merges, so it is the peaks that must not grow."""
    names, turns = [f"host {number}" for number in range(30)], 300 if SOAK else 54
    disk, held = [], []
    with Watched(), coconut_lsm.open_recordings(path, length, memory=memory) as index:
        for turn in range(turns):
            one_turn(index, names, turn, clock)
            index.search(np.arange(16))
            held.append(memory_bytes(index))
            disk.append(sum(file.stat().st_size for file in path.iterdir()))
        assert index.stats()["samples"] == len(names) * CHUNK * KEPT_TURNS
        assert set(index.recordings().values()) == {turns * CHUNK}
    for sizes in (disk, held):
        third = len(sizes) // 3
        assert max(sizes[-third:]) < 1.2 * max(sizes[:third])


def test_flat_windows_are_found_once_the_first_of_them_have_expired(kernel_set):
    with coconut_lsm.open_recordings(None, 24) as index:
        index.append("idle", np.zeros(2000), start=dates(NOON), rate=1)
        index.flush()
        index.expire(dates(NOON + 10 * SECOND))
        assert index.search(np.ones(24), 3, exclusion=0).offsets.tolist() == [10, 11, 12]


@pytest.mark.parametrize("flushed", [False, True])
def test_an_idle_refresh_reads_only_the_head_of_the_manifest(flushed, path):
    names, operations = [f"host {number}" for number in range(2000)], []
    with coconut_lsm.open_recordings(path, 4, sync=False) as index:
        one_turn(index, names, 0, "rate")
        index.flush()
        one_turn(index, names[:5], 1, "rate")
        if flushed:
            index.flush()
        wait_until_idle(index)
        assert (path / "MANIFEST").stat().st_size > 50_000
        with coconut_lsm.open_recordings(path, read_only=True) as reader:
            view = reader._view()
            with Watched(lambda *operation: operations.append(operation)):
                reader.refresh()
            assert reader._view() is view, "the recordings were listed again"
            [(_, file, size)] = [each for each in operations if each[0] != "size"]
            assert file == str(path / "MANIFEST") and 0 < size <= 64
            assert len(operations) <= 2
            index.append("late", [1, 2, 3])
            reader.refresh()
            assert "late" in reader
