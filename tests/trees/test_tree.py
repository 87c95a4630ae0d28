"""The four static variants: their answers, their leaves and batch updates."""

import itertools
import json
import pickle
import shutil

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import CoconutTree, CoconutTrie, CorruptionError, InputError
from coconut_lsm.trees import building
from tests.oracle import assert_exact, assert_same, walks

KINDS = [CoconutTree, CoconutTrie]
VARIANTS = list(itertools.product(KINDS, [False, True]))


def leaves(tree):
    """The keys of each leaf, and the fences."""
    run = tree._view().runs[0].run
    keys = run.summarizer.key.of(run.codes(0, run.rows))
    assert (keys[:-1] <= keys[1:]).all()
    return np.split(keys, run.read("leaf_starts")[1:-1]), run.read("fences")


@pytest.mark.parametrize(("summary", "normalize"), [("sax", True), ("dft", True), ("dft", False)])
@pytest.mark.parametrize(("kind", "materialized"), VARIANTS)
def test_answers_are_exact_before_and_after_adding_and_reopening(
    tmp_path, path, kind, materialized, summary, normalize
):
    rows, (query,) = walks(2000, 37), walks(1, 37, 1)
    np.save(source := tmp_path / "rows.npy", rows[:1500])
    original = source.read_bytes()

    def check(tree, rows):
        for dtw in (0, 4):
            metric = {"normalize": normalize, "dtw": dtw}
            assert_exact(hits := tree.search(query, 9, dtw=dtw), rows, query, 9, **metric)
            assert_same(tree.search_within(query, hits.distances[-1], dtw=dtw), hits)
        rough = [tree.search(query, 9, leaves).distances for leaves in (1, 2, 5, 20, 10**6)]
        assert (np.diff(rough, axis=0) <= 0).all()
        assert rough[-1].tolist() == tree.search(query, 9).distances.tolist()

    with kind.build(source, path, materialized, 50, summary=summary, normalize=normalize) as tree:
        check(tree, rows[:1500])
        assert tree.add(rows[1500]).tolist() == [1500]
        assert tree.add(rows[1501:].astype("f8")).tolist() == list(range(1501, 2000))
        check(tree, rows)
    with kind.open(path) as tree:
        check(tree, rows)
        tree.verify()
        assert json.loads(json.dumps(tree.stats()))["series"] == 2000
    assert source.read_bytes() == original


@pytest.mark.parametrize("fill_factor", [1.0, 0.7, 0.001])
def test_a_tree_is_balanced_and_as_full_as_asked(path, fill_factor):
    with CoconutTree.build(walks(5001, 16), path, False, 100, fill_factor) as tree:
        sizes, wanted = [len(leaf) for leaf in leaves(tree)[0]], max(fill_factor, 0.01)
        assert max(sizes) - min(sizes) <= 1
        assert 0.97 * wanted <= tree.stats()["leaf_fill"] <= wanted


def test_a_plain_tree_is_a_small_share_of_its_file_and_fuller_than_a_trie(tmp_path, path):
    np.save(source := tmp_path / "rows.npy", walks(20_000, 256))
    with CoconutTree.build(source, path) as tree, CoconutTrie.build(source, f"{path}2") as trie:
        on_disk = sum(file.stat().st_size for file in path.iterdir())
        assert tree.stats()["index_bytes"] <= on_disk <= 0.04 * source.stat().st_size
        assert trie.stats()["leaf_fill"] < 0.97 <= tree.stats()["leaf_fill"]


def test_a_tries_leaf_is_the_shortest_prefix_whose_rows_fit(path):
    with CoconutTrie.build(walks(1000, 32), path, leaf_size=40) as trie:
        trie.add(walks(1000, 32, 1))
        groups, _ = leaves(trie)
    keys = np.concatenate(groups)
    for leaf in groups:
        sharing = (
            keys[keys >> np.uint64(bit) == leaf[0] >> np.uint64(bit)] for bit in range(63, -1, -1)
        )
        assert np.array_equal(next(rows for rows in sharing if len(rows) <= 40), leaf)


def test_only_a_leaf_that_overflows_splits_and_at_its_median(path):
    rows = walks(800, 32)
    with CoconutTree.build(rows, path, False, 100, 0.8) as tree:
        tree.add(np.tile(rows[0], (20, 1)))
        assert sorted(map(len, leaves(tree)[0])) == [80] * 9 + [100]
        tree.add(np.tile(rows[0], (2, 1)))
        assert sorted(map(len, leaves(tree)[0])) == [51, 51] + [80] * 9


@pytest.mark.parametrize("kind", KINDS)
def test_leaves_stay_within_their_size_and_fences_as_an_empty_index_grows(path, kind):
    random, rows = np.random.default_rng(0), np.empty((0, 8))
    with kind.build(rows, path, leaf_size=5) as tree:
        assert len(tree.search(np.arange(8))) == tree.stats()["leaves"] == 0
        for size in (1, 40, 3, 200, 1, 90):
            tree.add(batch := walks(12, 8)[random.integers(size % 12 + 1, size=size)])
            rows = np.concatenate([rows, batch])
            groups, fences = leaves(tree)
            assert all(1 <= len(leaf) <= 5 for leaf in groups)
            assert all(fence <= leaf[0] for fence, leaf in zip(fences, groups, strict=True))
            assert_exact(tree.search(batch[0], 30), rows, batch[0], 30)


def test_row_numbers_go_on_when_two_handles_add(path):
    rows = walks(12, 8)
    with CoconutTree.build(rows[:10], path) as one, CoconutTree.open(path) as other:
        assert [*one.add(rows[10]), *other.add(rows[11]), *one.add(rows[:0])] == [10, 11]
        assert other.search(rows).ids.ravel().tolist() == list(range(12))


@pytest.mark.parametrize("own_file", [True, False])
def test_small_batches_share_a_file_until_it_is_large(tmp_path, path, monkeypatch, own_file):
    monkeypatch.setattr(building, "_SMALL_LOG_BYTES", 3000)
    rows = np.rint(10 * walks(160, 16))
    np.save(source := tmp_path / "rows.npy", rows[:100])
    with CoconutTree.build(source if own_file else rows[:100], path, leaf_size=20) as tree:
        for turn, start in enumerate(range(100, 160, 3)):
            added = tree.add(rows[start : start + 3].astype(["f4", "f4", "i2", "f8"][turn % 4]))
            assert added.tolist() == [start, start + 1, start + 2]
    sizes = [log.stat().st_size for log in sorted(path.glob("*.log"))]
    assert len(sizes) > 1 and min(sizes[:-1]) >= 3000
    with CoconutTree.open(path) as tree:
        tree.verify()
        assert_exact(tree.search(rows[130], 999), rows, rows[130], 999)


def test_an_add_does_not_carry_a_damaged_row_into_a_new_file(path):
    CoconutTree.build(walks(5, 8), path).close()
    (log,) = path.glob("*.log")
    log.write_bytes(log.read_bytes()[:-4] + bytes(4))
    with CoconutTree.open(path) as tree, pytest.raises(CorruptionError, match=log.name):
        tree.add(walks(1, 8))
    assert list(path.glob("*.log")) == [log]


def test_a_batch_must_fit_the_tree_that_is_at_the_path_now(path):
    with CoconutTree.build(walks(5, 8), path) as stale:
        shutil.rmtree(path)
        CoconutTree.build(walks(5, 16), path).close()
        with pytest.raises(InputError, match="length 16"):
            stale.add(walks(2, 8))


def test_a_handle_shows_its_path_and_refuses_to_be_pickled(path):
    with CoconutTrie.build(walks(5, 8), path) as trie, pytest.raises(TypeError, match="Open it"):
        pickle.dumps(trie)
    assert repr(trie) == f"<CoconutTrie {str(path)!r}, length 8>"


def test_the_wrong_opener_names_the_right_one(path):
    CoconutTrie.build(walks(5, 8), path).close()
    for opener in (CoconutTree.open, coconut_lsm.open):
        with pytest.raises(InputError, match=r"CoconutTrie.open"):
            opener(path)
