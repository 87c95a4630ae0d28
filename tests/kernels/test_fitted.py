"""The fitted stage loses no row, whatever its basis was fitted to."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coconut_lsm.kernels import arithmetic
from coconut_lsm.kernels.layout import BASIS_UNIT, HIGHEST, HIT_DTYPE, MAX_SKEW, plane_bytes
from coconut_lsm.kernels.requests import Request, SearchSource
from coconut_lsm.storage import fitted
from coconut_lsm.storage.run_writer import pack_run, sorted_rows
from coconut_lsm.summary import _fitting
from tests import oracle
from tests.conftest import SOAK
from tests.kernels.shapes import COMPILED, awkward, summarizer

KINDS = {
    "band": lambda count, points, seed: oracle.banded(count, points, 0.2, 0.3, seed).astype("f8"),
    "walk": lambda count, points, seed: oracle.walks(count, points, seed, "f8"),
    "awkward": lambda count, points, seed: awkward(points, seed, count // 11 + 1)[:count],
}
SHAPES = [(31, 1), (64, 1), (100, 1), (256, 1), (20, 3), (50, 6), *[(1024, 4)] * SOAK]


@functools.cache
def fitted_to(kind, points):
    shape = summarizer("numpy" if not COMPILED else COMPILED[-1], points)
    sample = _fitting.Sample(shape.kernels, shape.of_series(KINDS[kind](1024, points, 7)), points)
    return _fitting.fit(sample, 1000, 100)


def at_random(points, seed):
    """Any basis, as skewed as one may be, and any edges."""
    random = np.random.default_rng(seed)
    slices = int(random.integers(1, 1 + min(8, points // 15)))
    vectors = np.linalg.qr(random.standard_normal((points, 15 * slices)))[0].T
    vectors *= (1 + random.choice([-1, 1]) * MAX_SKEW / 4) ** 0.5
    basis = np.zeros((15 * slices, 2 * plane_bytes(points)), np.int16)
    basis[:, :points] = np.rint(vectors * BASIS_UNIT)
    edges = np.sort(random.standard_normal((slices, 16, 15)) * random.choice([0.3, 1, 5]), axis=2)
    edges[:, -1] = np.sort(random.uniform(0, points, (slices, 15)), axis=1)
    return {
        "fitted_basis": basis.reshape(slices, 15, -1),
        "fitted_edges": edges.astype("f4"),
        "fitted_error": np.array([random.choice([0.005, 0.02]) * points**0.5], "f4"),
    }


def run_of(shape, rows, stage):
    columns = {**shape.of_series(rows), "series": rows, "ids": np.arange(len(rows))}
    return fitted.with_stage(pack_run(sorted_rows(columns, shape), shape, 64), stage)


def search(run, queries, k, radii):
    request = Request((SearchSource(run.for_kernel),), queries, np.array(radii, "f8"), k)
    raw, ends, counts = run.summarizer.kernels.search(request)
    return np.split(np.frombuffer(raw, HIT_DTYPE), ends[:-1]), counts


@settings(max_examples=200 if SOAK else 20)
@given(
    shape=st.sampled_from(SHAPES),
    kinds=st.tuples(*[st.sampled_from(list(KINDS))] * 2),
    basis=st.sampled_from([*KINDS, "random", "random"]),
    normalize=st.sampled_from([True, True, False]),
    seed=st.integers(0, 999),
)
def test_a_row_at_exactly_the_radius_is_found(kernel_set, shape, kinds, basis, normalize, seed):
    (length, channels), points = shape, shape[0] * shape[1]
    made = summarizer(kernel_set, length, channels=channels, normalize=normalize)
    stage = at_random(points, seed) if basis == "random" else fitted_to(basis, points)
    rows, stranger = KINDS[kinds[0]](150, points, seed), KINDS[kinds[1]](40, points, seed + 1)
    rows[::9, :length] = 3  # a flat channel
    run, random = run_of(made, rows, stage), np.random.default_rng(seed)
    near = rows[seed % 150] + random.choice([0, 0.01, 0.3]) * rows[seed % 150].std() * stranger[0]
    for query in (near, stranger[seed % 40]):
        (every,), _ = search(run, query[None], len(rows), [np.inf])
        truth = oracle.distances(
            rows.reshape(-1, *shape[::-1]), query.reshape(channels, -1), normalize
        )
        oracle.assert_nearest(every["id"], every["distance"], range(len(rows)), truth)
        radii = every["distance"][[0, 1, 5, 60] if kernel_set == "numpy" else np.r_[:12, 12:150:9]]
        together, _ = search(run, np.tile(query, (len(radii), 1)), HIGHEST, radii)
        for radius, found in zip(radii, together, strict=True):
            assert np.array_equal(found, every[every["distance"] <= radius])
        assert np.array_equal(search(run, query[None], 3, [np.inf])[0][0], every[:3])


def test_fine_cells_and_a_query_in_the_basis_leave_a_bound_no_room(kernel_set):
    """The cells hug a row that the basis holds whole, so only the allowances keep it."""
    shape, random = summarizer(kernel_set, 31), np.random.default_rng(0)
    vectors = np.linalg.qr(np.c_[np.ones(31), random.standard_normal((31, 30))])[0].T[1:]
    basis = np.zeros((2, 15, 64), np.int16)
    basis[:, :, :31] = np.rint(vectors * BASIS_UNIT).reshape(2, 15, 31)
    for row in oracle.znorm(random.standard_normal((8, 31))):
        terms = (vectors @ row).reshape(2, 15)
        centres = np.c_[terms, 31 - np.cumsum((terms**2).sum(axis=1))]
        edges = (centres[:, :, None] + np.linspace(-0.02, 0.02, 15)).astype("f4")
        edges[:, -1, -1] = np.inf
        stage = {
            "fitted_basis": basis,
            "fitted_edges": edges,
            "fitted_error": shape.of_series(row[None])["fine"].view("f4")[:, 2].copy(),
        }
        run = run_of(shape, np.tile(row, (63, 1)), stage)
        queries = row + np.geomspace(1e-3, 3, 30)[:, None] * random.standard_normal((30, 31))
        radii = np.linalg.norm(oracle.znorm(queries) - row, axis=1) * (1 + 1e-9)
        assert [len(found) for found in search(run, queries, HIGHEST, radii)[0]] == [63] * 30
        _, (_, _, passed, *_) = search(run, queries[-10:], HIGHEST, radii[-10:] * 0.8)
        assert passed == 0


def hugging(row, vectors, error):
    """One slice whose cells are as narrow as can be around the row's terms."""
    basis = np.zeros((1, 15, 64), np.int16)
    basis[0] = np.rint(vectors * BASIS_UNIT)
    terms = basis[0] / BASIS_UNIT @ row
    edges = np.append(terms, 64 - terms @ terms)[None, :, None] + np.linspace(-1e-4, 1e-4, 15)
    edges[:, -1, -1] = np.inf
    errors = np.array([error], "f4")
    return {"fitted_basis": basis, "fitted_edges": edges.astype("f4"), "fitted_error": errors}


def test_a_basis_as_skewed_as_may_be_hides_no_row(kernel_set):
    """A sketch holds a row of two levels exactly, so its error covers nothing else."""
    shape, random = summarizer(kernel_set, 64), np.random.default_rng(0)
    row = oracle.znorm(np.arange(64) % 3 == 0)
    vectors = np.linalg.qr(np.c_[np.ones(64), row, random.standard_normal((64, 15))])[0].T[1:]
    run = run_of(shape, row[None], hugging(row, vectors[:15] * (1 + 0.45 * MAX_SKEW), 3e-5))
    assert run.columns["fitted_cells"][0, -1, 0] >> 4 < 15
    outward = np.geomspace(0.01, 1, 20)[:, None]
    queries = np.r_[row + outward * vectors[15], row + 5 * outward * vectors[1]]
    radii = np.linalg.norm(oracle.znorm(queries) - row, axis=1) * (1 + 1e-9)
    assert [len(found) for found in search(run, queries, HIGHEST, radii)[0]] == [1] * 40


def test_a_row_farther_from_its_sketch_than_the_run_allows_is_never_ruled_out(kernel_set):
    shape, random = summarizer(kernel_set, 64), np.random.default_rng(0)
    row = oracle.znorm(random.standard_normal(64) + 99 * (np.arange(64) == 7))
    sketch = shape.of_series(row[None])
    (rounded,), _ = arithmetic.unsketch(sketch["coarse"], sketch["fine"], 64)
    vectors = np.linalg.qr(np.c_[rounded - row, random.standard_normal((64, 14))])[0].T
    run = run_of(shape, row[None], hugging(rounded, vectors, 1e-3))
    assert len(search(run, row[None], 1, [1e-6])[0][0]) == 1


@pytest.mark.parametrize("kernel_set", COMPILED)
@pytest.mark.parametrize(("points", "rows"), [(31, 1), (100, 130), (256, 64), (4096, 70)])
def test_cells_and_products_are_those_of_the_reference(kernel_set, points, rows):
    series, stage = KINDS["awkward"](rows, points, 0), at_random(points, rows)
    run = run_of(summarizer(kernel_set, points), series, stage)
    expected, reference = np.empty_like(run.columns["fitted_cells"]), summarizer("numpy", points)
    reference.kernels.fitted_cells(run.columns, expected)
    assert np.array_equal(run.columns["fitted_cells"], expected)

    random = np.random.default_rng(0)
    a, b = (random.integers(-999, 999, (count, 48), np.int16) for count in (rows, 5))
    for kernels in (run.summarizer.kernels, reference.kernels):
        assert np.array_equal(_fitting.products(kernels, a, b), b.astype("i8") @ a.T)


@pytest.mark.parametrize("kernel_set", COMPILED)
def test_columns_that_do_not_fit_are_refused(kernel_set):
    shape, stage = summarizer(kernel_set, 64), at_random(64, 0)
    columns = run_of(shape, KINDS["walk"](100, 64, 0), stage).columns
    for name in [*stage, "fitted_cells", "fine"]:
        wrong = columns | {name: columns[name].ravel()[:-1].copy()}
        with pytest.raises(ValueError, match="does not fit"):
            shape.kernels.run(100, 64, wrong, 1, [], None)
        with pytest.raises(ValueError, match="does not fit"):
            shape.kernels.fitted_cells(wrong, wrong["fitted_cells"])
    for width in (0, 24, 48):
        with pytest.raises(ValueError, match="does not fit"):
            shape.kernels.products(np.zeros(64, "i2"), np.zeros(64, "i2"), width)
