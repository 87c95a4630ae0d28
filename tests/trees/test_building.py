"""The external sort, and builds that do not finish."""

import multiprocessing
import os
import tracemalloc

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import CoconutTree, CoconutTrie, InputError
from coconut_lsm.bulk import external_sort
from tests.oracle import assert_same, walks

ROWS = walks(2000, 16)


@pytest.mark.parametrize("materialized", [False, True])
@pytest.mark.parametrize("kind", [CoconutTree, CoconutTrie])
def test_a_sort_in_several_passes_builds_what_one_in_memory_does(
    tmp_path, path, monkeypatch, kind, materialized
):
    merged, merge = [], external_sort.merge

    def watched(partitions, *rest):
        merged.append([part.rows for part in partitions if part.run.path])
        return merge(partitions, *rest)

    with kind.build(ROWS, tmp_path / "ample", materialized, 100) as ample:
        monkeypatch.setattr(external_sort, "FAN_IN", 3)
        monkeypatch.setattr(external_sort, "merge", watched)
        with kind.build(ROWS, path, materialized, 100, memory="20KB") as tight:
            assert_same(tight.search(ROWS[:50], 5, 1), ample.search(ROWS[:50], 5, 1))
            assert_same(tight.search(ROWS[0], 9999), ample.search(ROWS[0], 9999))
    spills = [sizes for sizes in merged if sizes]
    assert max(map(len, spills)) == 3 and max(spills[-1]) >= 9 * spills[0][0]
    assert not list(path.glob("*.spill"))


def test_the_last_merge_takes_large_steps_and_keeps_within_memory(path, monkeypatch):
    rows, steps, merge = walks(20_000, 256), [], external_sort.merge
    rows[::2] = rows[0]  # equal keys make the fullest steps
    monkeypatch.setattr(external_sort, "merge", lambda *a: steps.append(a[2]) or merge(*a))
    tracemalloc.start()
    try:
        CoconutTree.build(rows, path, True, memory="8MB").close()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert steps[-1] >= 1000 and peak < 8 << 20


@pytest.mark.parametrize("materialized", [False, True])
@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_interrupted_build_leaves_nothing(tmp_path, path, materialized, error):
    def progress(done, total):
        if done == total:
            assert list(tmp_path.rglob("*.spill"))
            raise error

    with pytest.raises(error):
        CoconutTree.build(ROWS, path, materialized, memory="64KB", progress=progress)
    assert not list(tmp_path.iterdir())


def test_ctrl_c_just_as_a_spill_is_written_leaves_no_file(path, monkeypatch):
    def interrupted(*arguments, **options):
        write_run(*arguments, **options)
        raise KeyboardInterrupt

    write_run = external_sort.write_run
    monkeypatch.setattr(external_sort, "write_run", interrupted)
    with coconut_lsm.open(path, 16, memory="64KB") as index:
        with pytest.raises(KeyboardInterrupt):
            index.load(ROWS)
        assert not list(path.glob("*.spill"))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_killed_build_leaves_no_index_and_the_next_clears_its_files(tmp_path, path):
    options = {"memory": "64KB", "progress": lambda done, total: done < total or os._exit(9)}
    child = multiprocessing.get_context("fork").Process(
        target=CoconutTree.build, args=(ROWS, path), kwargs=options
    )
    child.start()
    child.join()
    assert child.exitcode == 9 and not path.exists()
    with CoconutTree.build(ROWS[:9], path) as tree:
        assert len(tree) == 9
    assert list(tmp_path.iterdir()) == [path] and not list(path.glob("*.spill"))


@pytest.mark.parametrize("materialized", [False, True])
def test_a_bad_source_names_its_size_or_row_and_leaves_nothing(tmp_path, path, materialized):
    rows = ROWS.copy()
    rows[1456, 7] = np.nan
    np.save(tmp_path / "nan.npy", rows)
    (tmp_path / "odd.bin").write_bytes(bytes(1000))
    for source, length, cause in [
        ("nan.npy", None, "row 1,?456"),
        ("nan.npy", 20, "16"),
        ("odd.bin", 16, "1,?000 bytes"),
        ("odd.bin", None, "length"),
        ("absent.npy", None, "absent"),
    ]:
        with pytest.raises(InputError, match=cause):
            CoconutTree.build(tmp_path / source, path, materialized, memory="64KB", length=length)
    assert sorted(os.listdir(tmp_path)) == ["nan.npy", "odd.bin"]


def test_a_build_never_replaces_an_index(path):
    CoconutTree.build(ROWS[:5], path).close()
    with pytest.raises(InputError, match="already holds files"):
        CoconutTree.build(ROWS, path)
    assert len(CoconutTree.open(path)) == 5
