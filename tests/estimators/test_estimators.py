"""The estimators keep scikit-learn's rules, and give its answers and the published ones."""

import copy
import datetime
import doctest
import pickle
import tempfile

import numpy as np
import pandas
import pytest
from sklearn import base, cluster, manifold, neighbors
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks
from threadpoolctl import threadpool_limits

from coconut_lsm import InputError
from coconut_lsm.estimators import KNeighborsClassifier, KNeighborsTransformer
from tests.conftest import SOAK
from tests.oracle import walks

TRAIN, TEST = walks(90, 24).astype(float), walks(30, 24, seed=1).astype(float)
LABELS = np.random.default_rng(0).choice(["a", "b", "c"], 90)


def waves(count):
    """Three shapes in turn, each at any level and scale."""
    random, x = np.random.default_rng(0), np.linspace(0, 6, 24)
    shapes = np.array([np.sin(x), x, np.cos(3 * x)])[np.arange(count) % 3]
    noisy = shapes + random.normal(0, 0.03, shapes.shape)
    return noisy * random.uniform(1, 9, (count, 1)) + random.uniform(-99, 99, (count, 1))


@parametrize_with_checks(
    [KNeighborsClassifier(), KNeighborsTransformer()]
    + [KNeighborsClassifier(normalize=False), KNeighborsTransformer(normalize=False)] * SOAK
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_the_examples_of_the_docstrings_hold():
    runner = doctest.DocTestRunner()
    for kind in (KNeighborsClassifier, KNeighborsTransformer, *KNeighborsClassifier.__bases__[1:]):
        for example in doctest.DocTestFinder().find(kind, module=False, globs={"np": np}):
            runner.run(example)
    assert runner.tries > 20 and not runner.failures


@pytest.mark.parametrize("weights", ["uniform", "distance", lambda d: np.exp(-d / 9)])
@pytest.mark.parametrize("labels", [LABELS, np.stack([LABELS, LABELS[::-1]], axis=1)])
def test_unnormalised_probabilities_are_scikit_learns(weights, labels):
    ours = KNeighborsClassifier(4, weights=weights, normalize=False).fit(TRAIN, labels)
    theirs = neighbors.KNeighborsClassifier(4, weights=weights, algorithm="ball_tree")
    theirs.fit(TRAIN, labels)
    for series in (np.concatenate([TEST, TRAIN[:3]]), None):
        np.testing.assert_allclose(ours.predict_proba(series), theirs.predict_proba(series))
        assert np.array_equal(ours.predict(series), theirs.predict(series))


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
@pytest.mark.parametrize("points", [1, 24])
def test_the_unnormalised_graph_is_scikit_learns(mode, points):
    ours = KNeighborsTransformer(mode=mode, normalize=False)
    theirs = neighbors.KNeighborsTransformer(mode=mode, algorithm="ball_tree")
    train, test = TRAIN[:, :points], TEST[:, :points]
    graphs = [
        (one.fit_transform(train), one.transform(test), one.kneighbors_graph(mode=mode))
        for one in (ours, theirs)
    ]
    for found, right in zip(*graphs, strict=True):
        assert (type(found), found.shape) == (type(right), right.shape)
        assert np.array_equal(found.indices, right.indices)
        np.testing.assert_allclose(found.data, right.data)


def test_a_row_among_its_copies_is_not_its_own_neighbour():
    rows = KNeighborsTransformer(n_neighbors=2).fit(TRAIN[[0] * 5]).kneighbors()[1]
    assert rows.tolist() == [[1, 2], [0, 2], [0, 1], [0, 1], [0, 1]]


def test_the_graph_feeds_estimators_that_take_precomputed_distances():
    series, given = np.concatenate([waves(60), TRAIN[:1]]), {"metric": "precomputed"}

    def fed(estimator):
        return make_pipeline(KNeighborsTransformer(n_neighbors=17), estimator)

    assert fed(cluster.DBSCAN(1.0, **given)).fit_predict(series).tolist() == [0, 1, 2] * 20 + [-1]
    outliers = fed(neighbors.LocalOutlierFactor(10, **given)).fit(series)
    assert outliers[-1].negative_outlier_factor_.argmin() == 60
    tsne = manifold.TSNE(perplexity=5, init="random", max_iter=250, n_jobs=1, **given)
    with threadpool_limits(1):  # its threads spin on a busy machine
        assert np.isfinite(fed(tsne).fit_transform(series)).all()


@pytest.mark.parametrize(
    "classes",
    [
        [True, False, True],
        [-1.0, 2.0, 5.0],
        np.array([3, 1, 2], object),
        np.array(["2024-01-01", "2024-02-01", "2024-03-01"], "datetime64[D]"),
        [datetime.date(2024, month, 1) for month in (1, 2, 3)],
        pandas.Categorical(["x", "y", "z"]),
    ],
)
def test_labels_come_back_as_they_were_given(classes):
    labels = pandas.Series(classes).take(np.arange(12) % 3)
    frame = pandas.DataFrame(waves(12)).add_prefix("t")
    classifier = KNeighborsClassifier(3).fit(frame, labels)
    assert (classifier.predict(frame) == labels).all()
    assert classifier.feature_names_in_[0] == "t0"


@pytest.mark.parametrize("shape", [(24,), (1, 24), (3, 8)])
def test_a_fitted_estimator_is_copied_and_leaves_no_folder(shape, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    train, test = TRAIN.reshape(-1, *shape).copy(), TEST.reshape(-1, *shape)
    fitted = KNeighborsClassifier(weights="distance", dtw=2).fit(train, LABELS)
    shares, refitted = fitted.predict_proba(test), base.clone(fitted).fit(train, LABELS)
    train[:] = 0
    for other in (fitted, refitted, copy.deepcopy(fitted), pickle.loads(pickle.dumps(fitted))):
        assert np.array_equal(other.predict_proba(test), shares)
    assert list(tmp_path.iterdir()) == []


def test_a_grid_search_runs_in_two_processes(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    grid = {"normalize": [False, True], "dtw": [None, 0.1]}
    search = GridSearchCV(KNeighborsClassifier(1), grid, n_jobs=2, cv=3, error_score="raise")
    search.fit(waves(30), np.arange(30) % 3)
    assert (search.best_params_["normalize"], search.best_score_) == (True, 1)
    assert list(tmp_path.glob("coconut-*")) == []


@pytest.mark.parametrize(
    ("options", "series", "labels", "message"),
    [
        ({"n_neighbors": 0}, TRAIN, LABELS, "n_neighbors"),
        ({"n_neighbors": 91}, TRAIN, LABELS, "91 neighbours are needed, but n_samples_fit = 90"),
        ({"weights": "near"}, TRAIN, LABELS, "weights"),
        ({"weights": np.zeros_like}, TRAIN, LABELS, "weight of 0 to every neighbour"),
        ({"dtw": -1}, TRAIN, LABELS, "dtw is the radius"),
        ({}, TRAIN[:, :, None], LABELS, r"pass X\[:, :, 0\]"),
        ({}, TRAIN.reshape(90, 2, 3, 4), LABELS, r"\(series, channels, length\)"),
        ({}, TRAIN.reshape(45, 24, 2), LABELS[:45], r"fitted have \(24, 2\)"),
        ({}, TRAIN, np.array([1, "a"] * 45, object), "Give them one type"),
    ],
)
def test_a_mistake_is_named(options, series, labels, message):
    with pytest.raises(InputError, match=message):
        KNeighborsClassifier(**options).fit(series, labels).predict(TEST)


@pytest.mark.parametrize("shape", [(30, 12, 2), (30, 24), (2, 12), (30, 1, 12), (30, 2, 6)])
def test_a_wrong_layout_of_channels_is_told_the_right_one(shape):
    classifier = KNeighborsClassifier().fit(TRAIN.reshape(90, 2, 12), LABELS)
    with pytest.raises(InputError, match=r"Pass an array of \(series, 2, 12\)"):
        classifier.predict(np.resize(TEST, shape))


@pytest.mark.parametrize(("dtw", "scale"), [(-1, 1), (None, 1e300)])
def test_a_fit_that_fails_leaves_the_last_one_whole(dtw, scale):
    series, labels = walks(9, 16).astype(float), np.arange(9)
    classifier = KNeighborsClassifier(1, normalize=False).fit(series, labels)
    with pytest.raises(InputError):
        classifier.set_params(dtw=dtw).fit(series[:4:-1] * scale, np.eye(4))
    classifier.set_params(dtw=None)
    assert classifier.predict(series).tolist() == labels.tolist()
    assert classifier.kneighbors_graph().shape == (9, 9)


def errors(train, train_labels, test, test_labels, **options):
    classifier = KNeighborsClassifier(1, **options).fit(train, train_labels)
    return (classifier.predict(test) != test_labels).sum()


@pytest.mark.parametrize(
    ("name", "counts"), [("GunPoint", [13, 14]), ("ItalyPowerDemand", [46, 51]), ("Coffee", [0, 0])]
)
def test_the_published_errors_of_the_ucr_archive(data, name, counts):
    files = [min((data / "files").glob(f"{name}_{part}.t[sx][vt]")) for part in ("TRAIN", "TEST")]
    parts = [part for table in map(np.loadtxt, files) for part in (table[:, 1:], table[:, 0])]
    assert [errors(*parts, dtw=dtw) for dtw in (None, 1.0)] == counts


@pytest.mark.parametrize(
    ("name", "counts"), [("BasicMotions", [11, 3, 1, 16, 1]), ("Epilepsy", [37, 20, 18, 51, 5])]
)
def test_the_errors_on_the_uea_archive(data, name, counts):
    with np.load(data / "channels" / f"{name}.npz") as arrays:
        parts = [arrays[key] for key in ("X_train", "y_train", "X_test", "y_test")]
    narrow = parts[0].shape[-1] // 10
    cases = [(True, None), (True, narrow), (True, 1.0), (False, None), (False, 1.0)]
    for (normalize, dtw), count in zip(cases, counts, strict=True):
        if SOAK or (name, dtw) != ("Epilepsy", 1.0):
            assert errors(*parts, normalize=normalize, dtw=dtw) == count
