"""Inputs on which similarity search libraries are known to go wrong."""

import math
import shutil

import numpy as np
import pandas as pd
import pytest

import coconut_lsm
from coconut_lsm import CoconutTree, CoconutTrie, InputError, StorageError
from tests import oracle
from tests.oracle import assert_exact, assert_same, walks
from tests.stages import stages


@pytest.fixture(params=["sketch", "summary", "full", "tree", "trie"])
def holding(request, path):
    """Makes an index of each kind that holds the given rows, with their numbers as ids."""
    made = []

    def make(rows, **options):
        if request.param in ("tree", "trie"):
            kind = CoconutTree if request.param == "tree" else CoconutTrie
            made.append(kind.build(rows, f"{path}{len(made)}", leaf_size=50, **options))
        else:
            options |= {"layout": request.param, "sync": False}
            made.append(coconut_lsm.open(f"{path}{len(made)}", np.shape(rows)[1], **options))
            made[-1].add(rows)
        return made[-1]

    yield make
    for index in made:
        index.close()


@pytest.fixture
def index(path):
    with coconut_lsm.open(path, 16, sync=False) as index:
        yield index


@pytest.mark.parametrize("dtw", [0, 2])
def test_flat_series_match_each_other_and_are_equally_far_from_all_others(holding, dtw):
    flat = np.array([0.1, 0, -1e300, 5e-324])[:, None] * np.ones(7)
    index = holding(np.concatenate([walks(100, 7), flat]))
    hits = index.search([5] * 7, 6, dtw=dtw)
    assert hits.ids.tolist() == [100, 101, 102, 103, 0, 1]
    assert hits.distances.tolist() == [0] * 4 + [math.sqrt(7)] * 2


def test_there_is_no_threshold_for_nearly_flat(holding):
    index = holding(np.array([[1, 1, 1, 1], [1, 1, np.nextafter(1, 2), 1], [0, 5e-324, 0, 0]]))
    hits = index.search([[0, 0, 1, 0], [0, 1, 0, 0]])
    assert hits.ids.tolist() == [[1], [2]] and hits.distances.max() < 1e-9


@pytest.mark.parametrize(("scale", "level"), [(1e-9, 0), (1, 1e6), (1e-300, 0), (1e306, -1e307)])
def test_level_and_scale_do_not_matter(holding, scale, level):
    rows = walks(200, 32, dtype="f8")
    for stored, asked in [(rows, rows * scale + level), (rows * scale + level, rows)]:
        hits = holding(stored).search(asked)
        assert hits.ids.ravel().tolist() == list(range(200)) and hits.distances.max() < 1e-7


def test_small_steps_on_a_high_level_are_kept(holding):
    stored = 1e9 + np.array([[0.0, 1, 3, 2], [0, 1, 2, 3]])
    hits = (index := holding(stored)).search([0, 1, 2, 3])
    assert hits.ids.tolist() == [1] and hits.distances[0] < 1e-12
    if hasattr(index, "get"):
        assert all(np.array_equal(stage.get([0, 1]), stored) for stage in stages(index))


def read_only(rows):
    return np.frombuffer(b"x" + rows.tobytes(), rows.dtype, offset=1).reshape(rows.shape)


FORMS = [
    *(
        lambda rows, dtype=dtype: rows.astype(dtype)
        for dtype in (">f8", ">i2", "i2", "f2", "g", "O")
    ),
    lambda rows: np.repeat(rows, 2, axis=1)[:, ::2],
    lambda rows: rows[::-1].copy()[::-1],
    lambda rows: [pd.Series(row) for row in rows],
    lambda rows: pd.DataFrame(rows).astype("Int64"),
    *(np.asfortranarray, read_only, np.ndarray.tolist, np.ma.array, pd.DataFrame),
]


def test_any_form_of_array_answers_as_its_float64_copy(holding):
    rows = np.rint(10 * walks(40, 12, dtype="f8"))
    expected = holding(rows).search(rows, 3)
    for form in FORMS:
        assert_same(holding(form(rows)).search(form(rows), 3), expected)


def test_the_callers_arrays_are_neither_changed_nor_kept(holding):
    rows, original = walks(20, 8, dtype="f8"), walks(20, 8, dtype="f8")
    index = holding(rows)
    index.search(rows)
    assert np.array_equal(rows, original)
    rows[:] = 0
    assert_exact(index.search(original[3], 4), original, original[3], 4)


@pytest.mark.parametrize("summary", ["sax", "dft"])
@pytest.mark.parametrize("length", [2, 5, 17, 100, 251])
def test_lengths_that_the_segments_do_not_divide(holding, length, summary):
    index = holding(rows := walks(500, length), summary=summary)
    for query in walks(3, length, 1):
        assert_exact(index.search(query, 5), rows, query, 5)


def test_thousands_of_equal_keys_build_and_search(holding):
    wave = np.array([1, -1] * 8)
    index = holding(np.concatenate([np.tile(wave, (6000, 1)), [-wave]]))
    hits = index.search(-wave, 3)
    assert (hits.ids.tolist(), hits.distances.tolist()) == ([6000, 0, 1], [0, 8, 8])
    assert index.search_within(wave, 0).ids.tolist() == list(range(6000))


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("dtw", [0, 3])
def test_a_returned_distance_as_the_radius_includes_its_hit(holding, normalize, dtw):
    index = holding(walks(300, 40), normalize=normalize)
    for query in walks(5, 40, 1):
        hits = index.search(query, 8, dtw=dtw)
        for rank, radius in enumerate(hits.distances):
            assert_same(
                index.search_within(query, radius, dtw=dtw), index.search(query, rank + 1, dtw=dtw)
            )
            assert len(index.search_within(query, np.nextafter(radius, 0), dtw=dtw)) == rank


def test_a_shifted_spike_is_at_zero_once_it_may_warp(holding):
    index = holding(np.array([[0, 1, 0, 0]]))
    found = [index.search([0, 0, 1, 0], dtw=dtw).distances[0] for dtw in (0, 1)]
    assert found == pytest.approx([3.266, 0], abs=1e-4)


def test_copies_come_back_by_lowest_id_at_every_stage(index):
    rows = walks(50, 16)
    for id_ in (90, 70, 60, 80, 99):
        index.flush()
        index.add(np.concatenate([rows[:1], rows[10:]]), [id_, *range(id_ * 100, id_ * 100 + 40)])
    index.add(rows[0], 55)
    assert [stage.search(rows[0], 2).ids.tolist() for stage in stages(index)] == [[55, 60]] * 3


def test_fewer_matches_give_fewer_columns(index):
    rows = walks(3, 16)
    assert index.search(rows[0], 5).ids.shape == (0,)
    assert index.search(rows, 5).distances.shape == (3, 0)
    index.add(rows)
    index.delete([1])
    for stage in stages(index):
        assert stage.search(rows[[0, 2]], 5).ids.tolist() == [[0, 2], [2, 0]]


@pytest.mark.parametrize(
    "nothing", [[], (), set(), range(0), np.array([]), pd.Series([])], ids=type
)
def test_an_empty_collection_means_nothing_rather_than_everything(index, nothing):
    index.add(rows := walks(3, 16), labels="a")
    assert index.delete(nothing) == 0 and len(index) == 3
    assert (
        len(index.search(rows[0], among=nothing)) == len(index.search(rows[0], label=nothing)) == 0
    )


def test_a_slice_past_the_end_is_refused_as_a_query(holding, path):
    signal = walks(1, 40)[0]
    with coconut_lsm.open_recordings(path, 8) as ward:
        for index in (ward, holding(signal.reshape(5, 8))):
            for query in (signal[50:58], [], pd.Series(signal)[50:58]):
                with pytest.raises(InputError, match="the query is empty"):
                    index.search(query)
                with pytest.raises(InputError, match="the query is empty"):
                    index.search_within(query, 1)


def test_an_obspy_time_is_that_date_to_the_nanosecond(index):
    obspy = pytest.importorskip("obspy")
    dates = np.array(["1960-05-22T19:11:14.5", "2010-05-27T16:24:03.670000001"], "M8[ns]")
    early, late = (obspy.UTCDateTime(ns=ns) for ns in dates.view("i8").tolist())
    index.add(rows := walks(2, 16), times=[early, late])
    index.add(rows, times=late)
    assert np.array_equal(next(index.scan()).times, dates[[0, 1, 1, 1]])
    assert index.search(rows[0], 9, since=early, until=late).ids.tolist() == [0]
    assert index.expire(late) == 1


@pytest.mark.timeout(60)
def test_a_huge_range_is_never_spelled_out(index):
    ids, huge = [-1, 0, 7, 10**12 - 1, 10**12], range(10**12)
    index.add(rows := walks(5, 16), ids)
    for stage in stages(index):
        for among in (huge, huge[::-1], huge[::7], range(-(2**80), 2**80, 2)):
            found = stage.search(rows[0], 9, among=among).ids
            assert sorted(found) == [id_ for id_ in ids if id_ in among]
    for call in (index.get, index.scan, index.delete, lambda ids: index.add(rows, ids)):
        with pytest.raises(InputError, match="more than"):
            call(huge)
    assert index.ids().tolist() == ids


@pytest.mark.parametrize("memory", [512, "512"])
def test_memory_with_no_unit_is_bytes_and_works_with_a_warning(path, memory):
    with pytest.warns(UserWarning, match='512 bytes.*"512MB"') as caught:
        index = coconut_lsm.open(path, 16, memory=memory, sync=False)
    assert [warning.filename for warning in caught] == [__file__]
    with index:
        index.add(rows := walks(200, 16))
        assert_exact(index.search(rows[9], 3), rows, rows[9], 3)


@pytest.mark.parametrize(
    "write",
    [
        lambda index: index.add(walks(1, 16)),
        lambda index: index.add(walks(9, 16)),
        lambda index: index.load(walks(9, 16)),
        lambda index: index.delete([0]),
    ],
)
def test_the_next_write_raises_once_the_folder_is_removed(path, write):
    with coconut_lsm.open(path, 16) as index:
        index.add(walks(3, 16))
        shutil.rmtree(path)
        with pytest.raises(StorageError, match="was removed"):
            write(index)
    assert not path.exists()


@pytest.mark.parametrize("flushes", range(8))
def test_an_id_that_is_deleted_and_added_again_has_only_its_new_series(path, flushes):
    old, new = walks(2, 16)
    with coconut_lsm.open(path, 16, sync=False) as index:
        steps = [lambda: index.add(old, 3), lambda: index.delete(3), lambda: index.add(new, 3)]
        for place, step in enumerate(steps):
            step()
            if flushes >> place & 1:
                index.flush()
    with coconut_lsm.open(path) as index:
        assert_exact(index.search(old, 5), new[None], old, 5, ids=[3])


@pytest.mark.parametrize("deleted", [5, 100])
def test_automatic_ids_are_never_reused(path, deleted):
    with coconut_lsm.open(path, 16) as index:
        index.delete(index.add(walks(100, 16))[-deleted:])
        index.compact()
    with coconut_lsm.open(path) as index:
        assert index.add(walks(5, 16)).tolist() == [100, 101, 102, 103, 104]


@pytest.mark.parametrize("exclusion", [1, 2, 7])
def test_tied_windows_keep_their_distance_from_each_other(path, exclusion):
    with coconut_lsm.open_recordings(path, 4) as ward:
        ward.append("ramp", np.arange(20))
        offsets = ward.search([0, 1, 2, 3], 3, exclusion=exclusion).offsets
        assert len(offsets) == 3 and np.diff(np.sort(offsets)).min() > exclusion


@pytest.mark.parametrize("reader", ["snapshot", "read_only"])
def test_a_reader_keeps_its_answers_while_the_writer_compacts(index, path, reader):
    rows = walks(300, 16)
    index.add(rows[:200])
    index.flush()
    index.add(rows[200:])
    with (
        index.snapshot() if reader == "snapshot" else coconut_lsm.open(path, read_only=True) as old
    ):
        index.add(walks(100, 16, 1), range(100))
        index.delete(range(100, 300))
        index.compact()
        oracle.assert_exact(old.search(rows[250], 300), rows, rows[250], 300)
        assert np.array_equal(old.get(range(300)), rows)


OPENERS = [coconut_lsm.open, coconut_lsm.open_recordings, CoconutTree.open]


@pytest.mark.parametrize("opener", OPENERS)
def test_a_mistyped_path_creates_nothing(tmp_path, opener):
    with pytest.raises(InputError, match=r"no index at .*mistyped"):
        opener(tmp_path / "deep" / "mistyped")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["notes.txt", "00000001.log", ".hidden"])
@pytest.mark.parametrize(
    "create",
    [
        lambda path: coconut_lsm.open(path, 16),
        lambda path: coconut_lsm.open_recordings(path, 16),
        lambda path: CoconutTree.build(walks(3, 16), path),
    ],
)
def test_other_peoples_files_are_left_alone(tmp_path, name, create):
    (theirs := tmp_path / name).write_text("mine")
    for target, cause in [(tmp_path, "holds .*files"), (theirs, "not a folder")]:
        with pytest.raises(InputError, match=cause):
            create(target)
    assert list(tmp_path.iterdir()) == [theirs] and theirs.read_text() == "mine"
