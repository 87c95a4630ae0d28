"""Details lose no row, whatever their basis was fitted to."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coconut_lsm.kernels.layout import BASIS_UNIT, HIGHEST, MAX_SKEW, plane_bytes
from coconut_lsm.storage import details
from coconut_lsm.storage.run_writer import pack_run, sorted_rows
from coconut_lsm.summary import _fitting
from tests import oracle
from tests.conftest import SOAK
from tests.kernels.shapes import COMPILED, summarizer
from tests.kernels.test_fitted import KINDS, search

# The length, the channels and the kind of summary.
SHAPES = [(75, 1, "sax"), (128, 1, "dft"), (256, 1, "sax"), (50, 3, "sax"), (9, 20, "sax")]
SHAPES += [(1024, 4, "sax")] * SOAK


def any_basis(made, rows, terms, seed, spread=None):
    """A basis that holds the first rows, as skewed as one may be, with any cell widths."""
    random = np.random.default_rng(seed)
    exact = made.summary_vectors()
    segments, points = exact.shape
    guesses = random.standard_normal((terms, points)) * 1e-3
    guesses[: len(rows)] += rows[:terms] / (np.abs(rows[:terms]).max(axis=1, keepdims=True) + 1e-9)
    vectors = np.linalg.qr(np.vstack([exact, guesses]).T)[0].T[segments:]
    vectors *= (1 + random.choice([-1, 1]) * MAX_SKEW / 4) ** 0.5
    basis = np.zeros((segments + terms, 2 * plane_bytes(points)), np.int16)
    basis[:, :points] = np.rint(np.vstack([exact, vectors]) * BASIS_UNIT)
    widths = (spread or random.choice([1e-3, 0.3, 100])) * random.uniform(0.5, 2, terms)
    return {"detail_basis": basis, "detail_widths": widths.astype("f4")}


def columns_of(made, rows):
    return {**made.of_series(rows), "series": rows, "ids": np.arange(len(rows))}


def run_of(made, rows, basis):
    run = pack_run(sorted_rows(columns_of(made, rows), made), made, 64)
    encoded = np.concatenate([chunk for _, chunk in details.encode(run, basis)])
    run.columns |= basis | {"details": encoded}
    return run


@settings(max_examples=200 if SOAK else 20)
@given(
    shape=st.sampled_from(SHAPES),
    kinds=st.tuples(*[st.sampled_from(list(KINDS))] * 2),
    terms=st.sampled_from([26, 58]),
    normalize=st.sampled_from([True, True, False]),
    seed=st.integers(0, 999),
)
def test_a_row_at_exactly_the_radius_is_found(kernel_set, shape, kinds, terms, normalize, seed):
    length, channels, summary = shape
    points = length * channels
    made = summarizer(kernel_set, length, channels=channels, normalize=normalize, summary=summary)
    rows = KINDS[kinds[0]](150, points, seed)
    strangers = KINDS[kinds[1]](40, points, seed + 1)
    rows[::9, :length] = 3  # a flat channel
    run = run_of(made, rows, any_basis(made, rows, terms, seed))
    nearness = np.random.default_rng(seed).choice([0, 0.01, 0.3])
    near = rows[seed % 150] + nearness * rows[seed % 150].std() * strangers[0]
    for query in (near, strangers[seed % 40]):
        (every,), _ = search(run, query[None], len(rows), [np.inf])
        truth = oracle.distances(
            rows.reshape(-1, channels, length), query.reshape(channels, -1), normalize
        )
        oracle.assert_nearest(every["id"], every["distance"], range(len(rows)), truth)
        ranks = [0, 1, 5, 60] if kernel_set == "numpy" else np.r_[:12, 12:150:9]
        radii = every["distance"][ranks]
        together, _ = search(run, np.tile(query, (len(radii), 1)), HIGHEST, radii)
        for radius, found in zip(radii, together, strict=True):
            assert np.array_equal(found, every[every["distance"] <= radius])


@pytest.mark.parametrize("terms", [26, 58])
@pytest.mark.parametrize("direction", ["term", "rest"])
def test_the_bound_is_nearly_the_distance_where_nothing_is_lost(kernel_set, terms, direction):
    """The row is a step that the summary holds whole, and the query leaves it along one vector."""
    made = summarizer(kernel_set, 128)
    row = oracle.znorm(np.arange(128) < 64)
    basis = any_basis(made, np.ones((0, 128)), terms, 0, spread=0.3)
    vectors = basis["detail_basis"] / BASIS_UNIT
    away = vectors[-1]
    if direction == "rest":
        away = np.linalg.qr(np.vstack([vectors, np.arange(128) % 7]).T)[0][:, -1]
    run = run_of(made, row[None], basis)
    queries = row + np.linspace(3, 6, 20)[:, None] * away
    radii = np.linalg.norm(oracle.znorm(queries) - row, axis=1) * (1 + 1e-9)
    assert [len(found) for found in search(run, queries, HIGHEST, radii)[0]] == [1] * 20
    _, (_, _, passed, *_) = search(run, queries, HIGHEST, radii * 0.8)
    assert passed == 0


def test_fitted_details_rule_out_most_rows_that_pass_their_summaries(kernel_set):
    made = summarizer(kernel_set, 256)
    rows = KINDS["walk"](5000, 256, 0)
    sample = _fitting.Sample(made.kernels, made.of_series(rows[:1024]), 256)
    run = run_of(made, rows, _fitting.fit_details(sample, made.summary_vectors(), 58))
    query = rows[7] + KINDS["walk"](1, 256, 1) / 2
    radius = np.sort(oracle.distances(rows, query[0]))[10] * (1 + 1e-6)
    (found,), (_, _, with_details, *_) = search(run, query, HIGHEST, [radius])
    plain = pack_run(sorted_rows(columns_of(made, rows), made), made, 64)
    (expected,), (_, _, without, *_) = search(plain, query, HIGHEST, [radius])
    assert len(found) == 11 and np.array_equal(found, expected)
    assert with_details < without / 2


@pytest.mark.parametrize("kernel_set", COMPILED)
@pytest.mark.parametrize("terms", [26, 58])
@pytest.mark.parametrize(("points", "count"), [(75, 1), (100, 130), (256, 64), (4096, 70)])
def test_details_are_those_of_the_reference(kernel_set, terms, points, count):
    made = summarizer(kernel_set, points)
    rows = KINDS["awkward"](count, points, 0)
    for spread in (1e-3, 0.3, 100):
        run = run_of(made, rows, any_basis(made, rows, terms, count, spread))
        expected = np.empty_like(run.columns["details"])
        summarizer("numpy", points).kernels.details(run.columns, expected, 1)
        assert np.array_equal(run.columns["details"], expected)


@pytest.mark.parametrize("kernel_set", COMPILED)
def test_columns_that_do_not_fit_are_refused(kernel_set):
    made = summarizer(kernel_set, 128)
    rows = KINDS["walk"](100, 128, 0)
    columns = run_of(made, rows, any_basis(made, rows, 58, 0)).columns
    for name in ["detail_basis", "detail_widths", "details", "fine"]:
        wrong = columns | {name: columns[name].ravel()[:-1].copy()}
        with pytest.raises(ValueError, match="does not fit"):
            made.kernels.run(100, 64, wrong, 1, [], None)
        with pytest.raises(ValueError, match="does not fit"):
            made.kernels.details(wrong, wrong["details"], 1)
