"""Rows added one at a time, which wait in the log until a search needs them."""

import os
import time

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import InputError
from coconut_lsm.storage.record import OneRow, Record
from coconut_lsm.timestamps import TimeKind
from tests.durability.disk import FORGET, Disk, image_of, lay_out
from tests.durability.file_systems import Recorder, Watched
from tests.durability.test_interrupts import interrupted
from tests.lsm.shrinking import shrink
from tests.oracle import assert_exact, walks

ROWS = (10 * walks(90, 8)).round()


def assert_holds(index, ids):
    assert len(index) == len(ids) and np.array_equal(index.get(ids), ROWS[ids])
    assert_exact(index.search(ROWS[0], k=100), ROWS[ids], ROWS[0], 100, ids)


@pytest.mark.parametrize("layout", ["sketch", "full"])
def test_bare_rows_give_the_answers_and_the_log_of_rows_with_ids(root, monkeypatch, layout):
    shrink(monkeypatch)
    monkeypatch.setattr(time, "time_ns", lambda: 1234)
    monkeypatch.setattr(os, "urandom", lambda size: b"c" * size)

    def written(path, bare):
        alive = []
        with Watched(), coconut_lsm.open(path, 8, layout=layout) as index:
            for id_, row in enumerate(ROWS):
                row = np.repeat(row, 2).astype(["f4", "f4", "i2", ">f8"][id_ % 4])[::2]
                label = None if id_ % 7 else "x"
                assert index.add(row, None if bare else id_, labels=label).tolist() == [id_]
                row[:] = 0
                alive.append(id_)
                if id_ % 25 == 24:
                    assert index.delete([alive.pop(-2)]) == 1
                if id_ % 10 == 9:
                    assert_holds(index, alive)
            hits = index.search(ROWS[0], k=100, last=5)
            assert sorted(hits.ids) == alive[-5:] and set(hits.times.view("i8")) == {1234}
            logs = [file.read_bytes() for file in path.glob("*.log")]
        with coconut_lsm.open(path, read_only=True) as index:
            assert_holds(index, alive)
            index.verify()
        return logs, (path / "MANIFEST").read_bytes()

    assert written(root / "bare", True) == written(root / "with ids", False)


def test_a_refused_row_changes_nothing(path):
    with coconut_lsm.open(path, 8) as index:
        index.add(ROWS[0])
        before = image_of(path)
        with pytest.raises(InputError, match="row 0 has a NaN at position 7"):
            index.add(np.append(ROWS[1, :7], np.nan))
        assert image_of(path) == before and index.add(ROWS[1]).tolist() == [1]
        index.add(ROWS[2], 2**63 - 2)
        assert index.add(ROWS[3]).tolist() == [2**63 - 1]
        with pytest.raises(InputError, match="ids have run out"):
            index.add(ROWS[4])
        assert len(index) == 4


@pytest.mark.parametrize("sync", [True, False])
def test_a_row_is_kept_once_its_add_returns(root, sync):
    for name in ("first", "after"):
        (root / name).mkdir()
    disk, seen = Disk(), 0
    with (
        Recorder(root / "first") as recorder,
        coconut_lsm.open(root / "first/index", 8, memory="1B", sync=sync) as index,
    ):
        for id_, row in enumerate(ROWS[:20]):
            index.add(row)
            for event in recorder.trace[seen:]:
                disk.follow(event)
                seen += 1
            lay_out(disk.image(FORGET if sync else None), root / "after")
            with coconut_lsm.open(root / "after/index", read_only=True) as recovered:
                assert_holds(recovered, list(range(id_ + 1)))


@pytest.mark.parametrize(("earlier", "step"), [(3, 1), (12, 9)], ids=["buffer", "full buffer"])
def test_an_interrupted_row_is_whole_or_absent(root, monkeypatch, earlier, step):
    shrink(monkeypatch)

    def check(at):
        lay_out({}, root)
        with coconut_lsm.open(root / "index", 8) as index:
            for row in ROWS[:earlier]:
                index.add(row)
            points = interrupted(lambda: index.add(ROWS[earlier]), at)
            count = len(index)
            assert count in (earlier, earlier + 1)
            assert index.add(ROWS[count]).tolist() == [count]
        with coconut_lsm.open(root / "index", read_only=True) as index:
            assert_holds(index, list(range(count + 1)))
            index.verify()
        return points

    with Watched():
        for at in range(0, len(check(None)), step):
            check(at)


@pytest.mark.parametrize("label", [None, b"", "é".encode() * 200])
@pytest.mark.parametrize("tombstones", [b"", bytes(range(24))])
def test_one_row_has_the_bytes_of_any_other_record(label, tombstones):
    row = OneRow(ROWS[:1], bytearray(b"1234"), TimeKind.INTEGERS, label, -7, 99, 5, tombstones)
    id_and_time, labels = np.int64([[-7], [99]]), {} if label is None else {"labels": [label]}
    record = Record(
        row.values, *map(bytes, id_and_time), row.check, labels, row.time_kind, tombstones, 5
    )
    assert row.encode(1000 + 64) == record.encode(64, 1000) + row.values.tobytes()


def test_a_row_of_more_points_than_a_buffer_holds_is_found_like_any_other():
    rows = np.random.default_rng(0).integers(0, 99, (3, 33, 16_384), np.int16)
    with coconut_lsm.open(None, 16_384, channels=33) as index:
        for id_, row in enumerate(rows):
            index.add(row)
            assert index.search(row).ids.tolist() == [id_]
