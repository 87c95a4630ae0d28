"""Levels, the cap on a run, and the background threads, on real indexes."""

import logging
import threading

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import Batch, InputError
from coconut_lsm.lsm.compaction import activity, levels
from tests.durability.disk import image_of
from tests.durability.file_systems import Watched
from tests.lsm.shrinking import shrink
from tests.oracle import assert_exact, walks

CAP = 200_000
ROWS = walks(6000, 16)


def stored_runs(index):
    return index._engine.version.stored_runs()


def test_rows_only_move_down_and_their_levels_survive_reopening(path, monkeypatch):
    shrink(monkeypatch)
    random, known, runs, used = np.random.default_rng(0), {}, [], set()
    for step, rows in enumerate(np.split(ROWS[:400], 40)):
        with Watched(), coconut_lsm.open(path, 16) as index:
            assert index.stats()["runs"] == runs
            index.add(rows)
            if step % 8 == 7:  # leaves deep runs small enough for a shallow level
                index.delete(random.permutation(index.ids())[5:])
            index.compact() if step % 16 == 15 else index.flush()
            runs, now = index.stats()["runs"], {}
            for live in stored_runs(index):
                now |= {id_: live.level for ids in live.scan("ids") for id_ in ids.tolist()}
        assert all(level >= known.get(id_, 0) for id_, level in now.items())
        known, used = now, used | set(now.values())
    assert len(used) >= 3


def batches_of(kind):
    if kind is coconut_lsm.open:
        return [Batch(rows) for rows in np.split(ROWS.copy(), 60)]
    return [Batch(piece, recording="bed") for piece in np.split(walks(1, 24_000)[0], 60)]


@pytest.fixture(params=[coconut_lsm.open, coconut_lsm.open_recordings])
def capped(request, path, monkeypatch):
    """An empty index, and batches that need several runs."""
    monkeypatch.setattr(levels, "MOST_RUN_BYTES", CAP)
    with Watched(), request.param(path, 16, memory="100KB") as index:
        yield index, batches_of(request.param)


@pytest.mark.parametrize("loads", [1, 60])
def test_no_load_merge_or_compact_makes_a_run_above_the_cap(capped, loads):
    index, batches = capped
    for some in np.array_split(np.arange(len(batches)), loads):
        index.load(batches[place] for place in some)
    values = np.concatenate([batch.values for batch in batches])
    rows = values if values.ndim == 2 else np.lib.stride_tricks.sliding_window_view(values, 16)
    for step in (index.flush, index.compact):
        step()
        sizes = [live.run.disk_bytes for live in stored_runs(index)]
        assert max(sizes) <= CAP and 3 < len(sizes) <= 5 + 2 * sum(sizes) / CAP
        assert len(index) == len(rows)
        assert index.search(rows[::97]).distances.max() < 1e-6
        index.verify()


def test_a_load_that_fails_after_several_runs_leaves_nothing(capped, path):
    index, batches = capped
    before = image_of(path)

    def source():
        yield from batches
        assert len(list(path.glob("*.run"))) > 3
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        index.load(source())
    assert len(index) == 0 and image_of(path) == before
    assert index.load(batches[:1]) == len(batches[0].values)


@pytest.mark.parametrize("capped", [coconut_lsm.open], indirect=True)
def test_a_load_of_several_runs_replaces_stored_ids_and_refuses_its_own_again(capped):
    index, ids = capped[0], np.arange(len(ROWS))
    index.add(-ROWS[::500], ids[::500])
    with pytest.raises(InputError, match="row 6000 has the repeated id 3"):
        index.load([Batch(ROWS, ids=ids), Batch(ROWS[:1], ids=ids[3:4])])
    assert np.array_equal(index.get(index.ids()), -ROWS[::500])
    index.load([Batch(ROWS, ids=ids)])
    assert np.array_equal(index.get(index.ids()), ROWS)


@pytest.mark.timeout(120)
def test_flushes_go_on_during_a_long_merge_and_the_writer_is_slowed(path, monkeypatch, caplog):
    monkeypatch.setattr(activity, "_STALL_LINE_SECONDS", 0)
    caplog.set_level(logging.INFO, "coconut_lsm")
    go, batches = threading.Event(), np.split(ROWS[: 16 * 44], 44)  # a memtable each

    def hold_merges(name, target, *_):
        merging = threading.current_thread().name == "coconut-merge"
        if merging and name == "create" and target.endswith(".run"):
            go.wait()

    def slowings(some):
        caplog.clear()
        for batch in some:
            index.add(batch)
        return sum("runs to merge" in line for line in caplog.messages)

    with Watched(hold_merges), coconut_lsm.open(path, 16, memory="1B") as index:
        try:
            assert slowings(batches[: levels.SLOW_RUNS]) == 0
            slowed, stats = slowings(batches[levels.SLOW_RUNS :]), index.stats()
            assert stats["merges"] == 0 and stats["level_sizes"][0]["runs"] >= len(batches) - 2
            assert stats["stalls"] >= slowed > 0 and stats["stall_seconds"] > 0
            assert_exact(index.search(ROWS[5], 3), np.concatenate(batches), ROWS[5], 3)
        finally:
            go.set()
        index.flush()
        assert index.stats()["merges"] > 0 and slowings(batches[:3]) == 0


def test_flushes_and_merges_are_counted_and_logged(path, caplog):
    caplog.set_level(logging.INFO, "coconut_lsm")
    with coconut_lsm.open(path, 16, sync=False) as index:
        for rows in np.split(ROWS[:50], 5):
            index.add(rows)
            index.flush()
        stats = index.stats()
    assert (stats["flushes"], stats["merges"], stats["stalls"]) == (5, 1, 0)
    assert stats["merged_bytes"] == stats["runs"][0]["bytes"]
    shown = ("level", "runs", "rows", "capacity_bytes")
    sizes = [[level[name] for name in shown] for level in stats["level_sizes"]]
    assert sizes == [[0, 1, 10, None], [1, 1, 40, levels.LEVEL_1_BYTES]]
    assert {(r.name, r.levelname) for r in caplog.records} == {("coconut_lsm", "INFO")}
    assert sorted(line.rpartition(" in ")[0] for line in caplog.messages) == [
        *[f"{path}: flushed 10 rows to level 0"] * 5,
        f"{path}: merged 4 runs into 40 rows in level 1",
    ]
