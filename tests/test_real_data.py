"""Exactness on public data. COCONUT_SOAK takes the whole workloads, and otherwise a slice."""

import functools
import itertools
import shutil

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import coconut_lsm
from coconut_lsm import CoconutTree, CoconutTrie
from tests import oracle
from tests.conftest import SOAK

LENGTH, K = 256, 10
WORKLOADS = {"seismic": (1_000_000, 4), "ecg": (1_000_000, 5), "astro": (320_000, 1)}


class Workload:
    def __init__(self, data, name):
        count, stride = WORKLOADS[name]
        samples = np.load(data / "recordings" / f"{name}.npy").astype("f4")
        self.rows = sliding_window_view(samples, LENGTH)[::stride][: count if SOAK else 12_000]
        self.queries = np.load(data / "queries" / f"{name}.npy")[:: 1 if SOAK else 10].astype("f4")
        self.truth = oracle.many_distances(self.rows, self.queries)

    def check(self, hits, ids):
        """`ids` has the id under which each row is stored, or -1 where it is not."""
        for place, (near, truth) in enumerate(self.truth):
            kept = ids[near] >= 0
            assert kept.sum() >= K, "the truth must reach beyond the rows that were left out"
            oracle.assert_nearest(
                hits.ids[place], hits.distances[place], ids[near][kept], truth[kept], K
            )


@pytest.fixture(scope="module")
def workloads(data):
    return functools.cache(functools.partial(Workload, data))


@pytest.fixture
def path(path):
    """At full size these indexes take a gigabyte each."""
    yield path
    shutil.rmtree(path, ignore_errors=True)


def stream(index, rows):
    """Add the rows in uneven batches, some in place of older ones. Returns each row's id."""
    random, ids, done = np.random.default_rng(0), np.full(len(rows), -1), 0
    while done < len(rows):
        end = min(len(rows), done + int((len(rows) / 10) ** random.random()))
        some = np.unique(random.integers(done + 1, size=end - done))
        some = some[ids[some] >= 0]
        replaced, deleted = some[1::20], some[::20]
        ids[done:end] = np.arange(done, end)
        ids[done : done + len(replaced)] = ids[replaced]
        index.add(rows[done:end], ids[done:end])
        assert index.delete(ids[deleted]) == len(deleted)
        ids[replaced], ids[deleted], done = -1, -1, end
    return ids


@pytest.mark.parametrize("layout", ["sketch", "summary", "full"])
@pytest.mark.parametrize("name", ["ecg", "seismic"])
def test_a_stream_with_replacements_and_deletes_is_searched_exactly(workloads, path, name, layout):
    workload = workloads(name)
    memory = len(workload.rows) * {"summary": 24, "sketch": 110, "full": 720}[layout]
    with coconut_lsm.open(path, LENGTH, layout=layout, memory=memory, sync=False) as index:
        ids, levels = stream(index, workload.rows), index.stats()["levels"]
        workload.check(hits := index.search(workload.queries, K), ids)
    with coconut_lsm.open(path) as index:
        assert max(levels, index.stats()["levels"]) > 1 and len(index) == (ids >= 0).sum()
        oracle.assert_same(index.search(workload.queries, K), hits)


@pytest.fixture(scope="module", params=["seismic", "astro"])
def raw(request, workloads, tmp_path_factory):
    """A workload, and a file of all but its last rows."""
    workload, file = workloads(request.param), tmp_path_factory.mktemp("raw") / "rows.npy"
    np.save(file, workload.rows[: len(workload.rows) * 9 // 10])
    yield workload, file
    file.unlink()


@pytest.mark.parametrize("summary", ["sax", "dft"])
@pytest.mark.parametrize("materialized", [False, True])
@pytest.mark.parametrize("kind", [CoconutTree, CoconutTrie])
def test_every_static_variant_is_exact(raw, path, kind, materialized, summary):
    workload, file = raw
    ids, queries = np.arange(len(workload.rows)), workload.queries
    with kind.build(file, path, materialized, 2000 if SOAK else 170, summary=summary) as tree:
        workload.check(tree.search(queries, K), np.where(ids < len(tree), ids, -1))
        assert kind is CoconutTrie or tree.stats()["leaf_fill"] >= 0.97
        tree.add(workload.rows[len(tree) :])
        some = tree.search(queries[:3], K)
    with kind.open(path) as tree:
        workload.check(hits := tree.search(queries, K), ids)
        assert some.distances.tolist() == hits.distances[:3].tolist()
        rough = [tree.search(queries[:20], K, leaves).distances for leaves in (1, 2, 10)]
        assert (np.diff([*rough, hits.distances[:20]], axis=0) <= 0).all()


@pytest.mark.parametrize("layout", ["sketch", "summary"])
def test_raw_ecg_counts_are_searched_exactly_and_pruned(workloads, path, layout):
    workload = workloads("ecg")
    rows, queries = workload.rows[:100_000].astype("i2"), workload.queries[:10]
    with coconut_lsm.open(path, LENGTH, normalize=False, layout=layout, sync=False) as index:
        index.add(rows)
        answers = [index.search(query, K) for query in queries]
    for hits, query in zip(answers, queries, strict=True):
        oracle.assert_exact(hits, rows, query, K, normalize=False)
    assert np.median([hits.stats["series_read"] for hits in answers]) < len(rows) / 4


@pytest.mark.parametrize(
    ("name", "suffix", "size", "errors"),
    [
        ("GunPoint", "tsv", 150, [13, 14]),
        ("ItalyPowerDemand", "tsv", 1029, [46, 51]),
        ("Coffee", "txt", 28, [0, 0]),
    ],
)
def test_the_published_ucr_error_counts_are_reproduced(data, path, name, suffix, size, errors):
    train, test = (
        np.loadtxt(data / "files" / f"{name}_{part}.{suffix}") for part in ("TRAIN", "TEST")
    )
    with coconut_lsm.open(path, train.shape[1] - 1) as index:
        index.add(train[:, 1:], labels=train[:, 0].astype(str))
        guesses = [index.search(test[:, 1:], dtw=dtw).labels[:, 0] for dtw in (None, 1.0)]
    assert len(test) == size
    assert [(guess.astype(float) != test[:, 0]).sum() for guess in guesses] == errors


@pytest.mark.parametrize("dtw", [0, 0.05])
def test_the_ucr_suite_query_is_found_in_its_recording(data, path, dtw):
    samples, query = (np.loadtxt(data / "files" / name) for name in ("col_sc.txt", "last_sc.txt"))
    with coconut_lsm.open_recordings(path, len(query)) as ward:
        ward.append("control", samples)
        hits = ward.search(query, dtw=dtw)
    assert hits.offsets.tolist() == [35_940] and hits.distances[0] < 1e-9


@pytest.mark.parametrize("name", ["ecg", "server", "astro_gaps"])
def test_recordings_agree_with_stumpy(data, path, name):
    stumpy = pytest.importorskip("stumpy")
    samples = np.load(data / "recordings" / f"{name}.npy")[: None if SOAK else 100_000]
    starts, _ = oracle.windows(samples[:20_000], LENGTH, 997)
    with coconut_lsm.open_recordings(path, LENGTH, sync=False) as ward:
        for chunk in np.array_split(samples, 23):
            ward.append(name, chunk)
        for start in itertools.islice(starts, 1, None, max(1, len(starts) // 3)):
            query = samples[start : start + LENGTH][::-1].astype("f8")
            profile = stumpy.mass(query, samples.astype("f8"))
            assert len(ward) == np.isfinite(profile).sum()
            hits = ward.search(query, 1000, exclusion=0)
            for expected in (profile[hits.offsets], np.sort(profile)[:1000]):
                np.testing.assert_allclose(hits.distances, expected, 1e-5, 1e-4)
            for found in ward.search(query, K).distances:
                best = profile.argmin()
                assert found == pytest.approx(profile[best], 1e-5, 1e-4)
                profile[max(0, best - LENGTH // 4) : best + LENGTH // 4 + 1] = np.inf


@pytest.mark.parametrize(
    ("name", "size", "errors"),
    [("BasicMotions", 40, [11, 3, 1, 16, 1]), ("Epilepsy", 138, [37, 20, 18, 51, 5])],
)
def test_the_uea_error_counts_are_reproduced(data, name, size, errors):
    """The last of each is the archive's published 1NN-DTW-D result."""
    arrays, guesses = np.load(data / "channels" / f"{name}.npz"), []
    _, channels, length = arrays["X_train"].shape
    for normalize, bands in [(True, [None, length // 10, 1.0]), (False, [None, 1.0])]:
        with coconut_lsm.open(None, length, channels=channels, normalize=normalize) as index:
            index.add(arrays["X_train"])
            guesses += [index.search(arrays["X_test"], dtw=dtw).ids[:, 0] for dtw in bands]
    wrong = arrays["y_train"][np.array(guesses)] != arrays["y_test"]
    assert wrong.shape[1] == size and wrong.sum(axis=1).tolist() == errors


@pytest.mark.parametrize("length", [150, "any"])
@pytest.mark.parametrize(
    ("rows", "detections"),
    [
        ([2], {1466: 1, 4136: 0.8144, 8907: 0.5736, 9921: 0.5325, 10_329: 0.9023}),
        ([2, 3, 4], {1466: 1, 4136: 0.7211, 8907: 0.7261, 10_329: 0.9471}),
        ([0, 1, 2, 3, 4], {1466: 1, 8907: 0.7639, 10_329: 0.9402}),
    ],
)
def test_repeating_earthquakes_are_detected_as_by_obspy(data, rows, detections, length):
    quakes = np.load(data / "channels" / "quakes.npy")
    for stored, channels in [(quakes[rows], None), (quakes, rows)]:
        with coconut_lsm.open_recordings(None, length, channels=len(stored)) as index:
            index.append("UH", stored, start="2010-05-27T16:24:03.67", rate=50)
            template = quakes[rows, 1466:1616].squeeze()
            hits = index.search_within(template, correlation=0.5, exclusion=249, channels=channels)
        found = dict(zip(hits.offsets.tolist(), hits.correlations, strict=True))
        assert found == pytest.approx(detections, abs=5e-5)
        assert hits.times[hits.offsets == 10_329] == np.datetime64("2010-05-27T16:27:30.25")
