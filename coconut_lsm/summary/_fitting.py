"""Fitting a basis to a sample of a run's rows, a slice at a time, for as long as that pays.

Nothing here calls BLAS: this runs in background threads, and a fork can hang beside BLAS's own.
"""

import numpy as np

from ..kernels import arithmetic
from ..kernels.interface import Kernels
from ..kernels.layout import (
    BASIS_UNIT,
    CELLS,
    MAX_SKEW,
    MAX_SLICES,
    SKETCH_HEADER_BYTES,
    SLICE_TERMS,
    Array,
    Columns,
    plane_bytes,
)

SAMPLE_ROWS = 1024
_TRIAL_QUERIES = 32
# A trial query's best-so-far is its distance to this neighbour in the sample. The run has nearer
# ones, but users' queries come from elsewhere, and cells prune less than a trial's exact terms.
_TRIAL_RANK = 6
_ITERATIONS = 3
_SLICE_BYTES = CELLS / 2  # for a row
_LEAST_GAIN = 0.05  # the share of a search's reading that one more slice must save
_STEEP, _LIKE_NOISE = 0.2, 0.8  # shares of the rest that a slice leaves
_SLIGHT = 0.002  # a rest that is not worth a slice, as a share of the whole


class Sample:
    """Rows as their sketches give them, scaled to int16 so that products are exact and quick."""

    def __init__(self, kernels: Kernels, sketches: Columns, points: int) -> None:
        self._kernels, self.points, self._unit = kernels, points, 32000 / points**0.5
        self._rows = np.zeros((SAMPLE_ROWS, 2 * plane_bytes(points)), np.int16)
        errors = []
        for start in range(0, SAMPLE_ROWS, 64):
            coarse, fine = (sketches[name][start : start + 64] for name in ("coarse", "fine"))
            values, error = arithmetic.unsketch(coarse, fine, points)
            self._rows[start : start + 64, :points] = np.rint(values * self._unit)
            on_sphere = coarse[:, :SKETCH_HEADER_BYTES].view(np.float32)[:, 1] > 0
            errors.append(np.where(on_sphere, error, np.inf))
        self.errors = np.concatenate(errors)  # infinite for a row that can have no bound
        self.squares = np.einsum("ij,ij->i", self._rows, self._rows, dtype="f8") / self._unit**2
        self.queries = np.arange(0, SAMPLE_ROWS, SAMPLE_ROWS // _TRIAL_QUERIES)
        dots = products(kernels, self._rows, self._rows[self.queries]) / self._unit**2
        distances = self.squares[self.queries, None] + self.squares - 2 * dots
        self._limits = np.partition(distances, _TRIAL_RANK, axis=1)[:, _TRIAL_RANK, None]

    def terms(self, vectors: Array) -> Array:
        """(vectors, rows), for vectors as a basis stores them."""
        return np.asarray(products(self._kernels, self._rows, vectors) / (self._unit * BASIS_UNIT))

    def passing(self, bounds: Array) -> Array:
        """For each trial query, the share of rows that its squared `bounds` fail to rule out."""
        kept = (bounds <= self._limits) | ~np.isfinite(self.errors)
        return np.asarray(np.maximum(0, kept.sum(axis=1) - _TRIAL_RANK - 1) / SAMPLE_ROWS)

    def square_gaps(self, terms: Array) -> Array:
        """Between each trial query and each row, over some (terms, rows)."""
        terms = terms.astype(np.float32)
        squares = np.einsum("ij,ij->j", terms, terms)
        dots = np.einsum("ij,ik->jk", terms[:, self.queries], terms)
        return np.asarray(squares[self.queries, None] + squares - 2 * dots)

    def next_vectors(self, earlier: Array) -> Array:
        """A slice of the strongest directions at right angles to `earlier`, by power iteration."""
        random, columns = np.random.default_rng(len(earlier)), np.ascontiguousarray(self._rows.T)
        noise = np.zeros((SLICE_TERMS, self._rows.shape[1]))
        noise[:, : self.points] = random.standard_normal((SLICE_TERMS, self.points))
        vectors = _orthonormal(self._rows[random.choice(SAMPLE_ROWS, SLICE_TERMS)] + noise, earlier)
        for _ in range(_ITERATIONS):
            terms = self.terms(stored(vectors))
            norms = np.sqrt(np.einsum("ij,ij->i", terms, terms))[:, None]
            weights = np.rint(terms * (2000 / (norms + 1e-30))).astype(np.int16)  # sums fit int32
            # The noise gives a direction where the sample has none left.
            vectors = _orthonormal(products(self._kernels, columns, weights) + noise, earlier)
        return vectors


def products(kernels: Kernels, rows: Array, columns: Array) -> Array:
    raw = kernels.products(rows, columns, rows.shape[1])
    return np.frombuffer(raw, np.int32).reshape(len(columns), len(rows))


def stored(vectors: Array) -> Array:
    return np.asarray(np.rint(vectors * BASIS_UNIT), np.int16)


def is_orthonormal(kernels: Kernels, basis: Array) -> bool:
    """To within MAX_SKEW. Every bound of the stage rests on this."""
    vectors = np.ascontiguousarray(basis).reshape(-1, basis.shape[-1])
    if np.einsum("ij,ij->i", vectors, vectors, dtype="f8").max() >= 2**31:
        return False
    skew = (products(kernels, vectors, vectors) / BASIS_UNIT**2 - np.eye(len(vectors))) / MAX_SKEW
    for _ in range(2):
        skew = np.einsum("ij,kj->ik", skew, skew)
    return bool((skew * skew).sum() <= 1)  # the sum of the eigenvalues' eighth powers


def _orthonormal(vectors: Array, earlier: Array) -> Array:
    """Gram-Schmidt, which keeps the order of strength."""
    if len(earlier):
        vectors -= np.einsum("ik,kj->ij", np.einsum("ij,kj->ik", vectors, earlier), earlier)
    for place, vector in enumerate(vectors):
        vector /= max(np.einsum("i,i", vector, vector) ** 0.5, 1e-30)
        later = vectors[place + 1 :]
        later -= np.einsum("ij,j->i", later, vector)[:, None] * vector
    return vectors


def _cuts(values: Array, cells: int) -> Array:
    """Over all but a few values. Between equal counts and equal widths, a gap loses least."""
    ascending = np.sort(values, axis=1)
    even = ascending[:, np.linspace(2, values.shape[1] - 3, cells + 1).astype(int)]
    return np.asarray(0.3 * even + 0.7 * np.linspace(even[:, 0], even[:, -1], cells + 1, axis=1))


def _edges(terms: Array, rest_norms: Array) -> Array:
    """A query's rest is often far above any row's, so the open top cell must stay nearly empty."""
    cuts = _cuts(rest_norms[None], CELLS - 4)[0, 1:]
    of_rest = np.square([*cuts, 1.3 * cuts[-1], 2 * cuts[-1], np.inf])
    return np.maximum.accumulate(np.vstack([_cuts(terms, CELLS)[:, 1:-1], of_rest]), axis=1)


def bytes_read(passing: list[Array], row_bytes: float) -> float:
    """For a row of the run. `passing` has the share that passes each slice, for each query.

    A row that passes costs `row_bytes`, and a search reads a later slice only if that is cheaper.
    """
    cost = np.full(len(passing[0]), np.inf)
    for shares in reversed(passing):
        cost = _SLICE_BYTES + np.minimum(shares * row_bytes, cost)
    return float(cost.mean())


def fit(sample: Sample, row_bytes: float, without: float) -> Columns:
    """All but the cells of a stage. Its gain is over a search of `without` bytes a row."""
    basis = np.empty((0, 2 * plane_bytes(sample.points)))
    passing: list[Array] = []
    rest, gaps, edges = sample.squares, np.zeros(1), []
    cost, slices = np.inf, 0
    while len(passing) < min(MAX_SLICES, (sample.points - 1) // SLICE_TERMS):
        basis = np.vstack([basis, sample.next_vectors(basis)])
        terms = sample.terms(stored(basis[-SLICE_TERMS:]))
        before, rest = rest, rest - np.einsum("ij,ij->j", terms, terms)
        norms = np.sqrt(np.maximum(0, rest))
        edges.append(_edges(terms, norms))
        gaps = gaps + sample.square_gaps(terms)
        bounds = gaps + sample.square_gaps(norms[None])
        passing.append(sample.passing(bounds))
        # Where a band ends, a query from outside it is ruled out only by the last of its terms.
        ends_band = rest.sum() < _STEEP * before.sum() and before.mean() > _SLIGHT * sample.points
        if (now := bytes_read(passing, row_bytes)) < cost * (1 - _LEAST_GAIN) or ends_band:
            cost, slices = now, len(passing)
        elif rest.sum() > _LIKE_NOISE * before.sum() or passing[-1].mean() < 0.5:
            break
    errors = np.sort(sample.errors[np.isfinite(sample.errors)])
    error = min(
        1.1 * errors[-1], 1.25 * errors[-1 - len(errors) // 200]
    )  # not that of a rare spike
    return {
        "fitted_basis": stored(basis).reshape(len(passing), SLICE_TERMS, -1)[:slices],
        "fitted_edges": np.array(edges[:slices], np.float32, order="C"),
        "fitted_error": np.array([error], np.float32),
        "fitted_gain": np.array([without / cost], np.float32),
    }
