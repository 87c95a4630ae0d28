"""A plain tree points into the user's file."""

import os
import shutil

import numpy as np
import pytest

from coconut_lsm import CoconutTree, CorruptionError, InputError
from tests.oracle import assert_exact, walks

ROWS = walks(300, 16)


@pytest.fixture
def source(tmp_path):
    np.save(file := tmp_path / "rows.npy", ROWS)
    os.utime(file, (1e9, 1e9))
    return file


def test_a_moved_file_is_named_and_can_be_given_its_new_place(source, path):
    tree = CoconutTree.build(source, path)
    moved = source.rename(source.with_name("moved.npy"))
    for use in (lambda: tree.search(ROWS[0]), lambda: CoconutTree.open(path)):
        with pytest.raises(CorruptionError, match=r"rows.npy.*moved or deleted"):
            use()
    with CoconutTree.open(path, source=moved) as again:
        again.add(ROWS[7])
        assert again.search(ROWS[7], 2).ids.tolist() == [7, 300]


@pytest.mark.parametrize("rows", [ROWS[::-1], ROWS[:9], np.vstack([ROWS, ROWS])], ids=len)
@pytest.mark.parametrize("in_place", [True, False])
def test_a_changed_file_is_named(source, path, rows, in_place):
    tree = CoconutTree.build(source, path)
    if not in_place:
        source.unlink()
    np.save(source, rows)
    for use in (tree.search, tree.add, lambda _: CoconutTree.open(path)):
        with pytest.raises(CorruptionError, match=r"rows.npy has changed"):
            use(ROWS[0])


def test_a_change_that_keeps_size_and_time_is_caught_on_reading_and_by_verify(source, path):
    tree = CoconutTree.build(source, path)
    np.load(source, mmap_mode="r+")[5, 0] += 1
    os.utime(source, (1e9, 1e9))
    for use in (lambda: tree.search(ROWS[5]), tree.verify):
        with pytest.raises(CorruptionError, match=r"rows.npy has changed"):
            use()


def test_a_file_that_was_only_touched_or_restored_still_serves(source, path):
    with CoconutTree.build(source, path) as tree:
        os.replace(shutil.copy(source, f"{source}.copy"), source)
        assert tree.search(ROWS[5]).ids.tolist() == [5]
        source.touch()
        assert tree.search(ROWS[5]).ids.tolist() == [5]


def test_a_materialized_tree_does_not_need_its_source(source, path):
    CoconutTree.build(source, path, materialized=True).close()
    source.unlink()
    assert CoconutTree.open(path).search(ROWS[5]).ids.tolist() == [5]


@pytest.mark.parametrize(
    ("part", "points"),
    [(np.s_[:], True), (np.s_[17:200], True), (np.s_[::2], False), (np.s_[:, 3:], False)],
)
def test_part_of_a_memmap_is_pointed_into_where_it_is_contiguous(source, path, part, points):
    with CoconutTree.build(np.load(source, mmap_mode="r")[part], path) as tree:
        assert tree.stats()["source"] == (str(source) if points else None)
        assert_exact(tree.search(ROWS[part][4], 5), ROWS[part], ROWS[part][4], 5)


@pytest.mark.parametrize("form", ["bin", "big-endian", "fortran", "copy-on-write"])
def test_a_tree_holds_the_rows_that_its_source_showed(source, path, form):
    rows = ROWS
    if form == "bin":
        ROWS.tofile(source := source.with_suffix(".bin"))
    elif form == "copy-on-write":
        source = np.load(source, mmap_mode="c")
        rows = source[:] = ROWS[::-1]
    else:
        np.save(source, ROWS.astype(">f4") if form == "big-endian" else np.asfortranarray(ROWS))
    with CoconutTree.build(source, path, length=16) as tree:
        assert_exact(tree.search(ROWS[4], 5), rows, ROWS[4], 5)


def test_a_memmap_whose_file_was_replaced_is_not_mistaken_for_the_new_file(source, path):
    mapped = np.load(source, mmap_mode="r")
    source.unlink()
    np.save(source, ROWS[::-1])
    with pytest.raises(InputError, match=r"rows.npy was replaced"):
        CoconutTree.build(mapped, path)
    assert not path.exists()
