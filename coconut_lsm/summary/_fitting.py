"""Fits a basis to a sample of a run, for the fitted stage or for the details of its rows.

The basis of the fitted stage grows one slice at a time, for as long as a trial on the sample shows
that a search would read fewer bytes. In the trial, some rows of the sample act as queries.

Nothing here calls BLAS. This code runs in background threads, and a fork can hang if BLAS's own
threads are at work.
"""

import numpy as np

from ..kernels import arithmetic
from ..kernels.interface import Kernels
from ..kernels.layout import (
    BASIS_UNIT,
    CELLS,
    MAX_SKEW,
    MAX_SLICES,
    SLICE_TERMS,
    Array,
    Columns,
    plane_bytes,
)

SAMPLE_ROWS = 1024
_STEP_ROWS = 64  # This many sketches are widened to float64 at a time.
_SAMPLE_NORM = 32000  # Rows are scaled to this norm, so that every value fits int16.

_TRIAL_QUERIES = 32
# A trial query's best-so-far is its distance to the neighbour of this rank in the sample. The whole
# run has nearer neighbours. On the other hand, real queries are not rows of the run, and cells
# prune less than the exact terms that the trial uses.
_TRIAL_RANK = 6

_POWER_ITERATIONS = 3
_WEIGHT_NORM = 2000  # An iteration scales its weights to this norm, so that their sums fit int32.

_SLICE_BYTES = CELLS / 2  # Per row.
# One more slice is worthwhile if it saves this share of the bytes that a search reads.
_MIN_SAVING = 0.05
# A slice ends a band of frequencies if it leaves less than this share of the squared rest,
_BAND_END_SHARE = 0.2
# unless the squared rest was already below this share of the whole squared norm.
_NEGLIGIBLE_REST = 0.002
# The rest is like noise if a slice leaves more than this share of it.
_NOISE_SHARE = 0.8

# Details are kept if, in the trial, they rule out this share of the rows that pass their summaries.
_MIN_DETAIL_EFFECT = 0.5
# A term's cell width follows this power of its spread. Below 1, the weak terms get wider cells, so
# that a chance large value in one of them does not set the scale of the whole row.
_WIDTH_POWER = 0.75
_MIN_SPREAD = 1e-3
_DETAIL_ITERATIONS = 2  # All the terms of details are used together, so their order matters little.
# A basis is used for new rows until it loses this many times as much as on its own sample.
_MAX_LOSS_GROWTH = 1.3
_NEGLIGIBLE_LOSS = 0.01


class Sample:
    """SAMPLE_ROWS rows as their sketches give them, in int16 so that products are exact and fast.

    Attributes:
        errors: how far each row may be from its sketch. It is infinite for a row with a flat
            channel, which the stage cannot bound.
        squares: the squared norm of each row.
        queries: the rows that act as trial queries.
    """

    def __init__(self, kernels: Kernels, sketches: Columns, points: int) -> None:
        self._kernels = kernels
        self.points = points
        self._unit = _SAMPLE_NORM / points**0.5
        self._rows = np.zeros((SAMPLE_ROWS, 2 * plane_bytes(points)), np.int16)
        errors = []
        for start in range(0, SAMPLE_ROWS, _STEP_ROWS):
            rows = slice(start, start + _STEP_ROWS)
            coarse, fine = sketches["coarse"][rows], sketches["fine"][rows]
            values, error = arithmetic.unsketch(coarse, fine, points)
            self._rows[rows, :points] = np.rint(values * self._unit)
            errors.append(np.where(arithmetic.has_full_norm(coarse), error, np.inf))
        self.errors = np.concatenate(errors)
        self.squares = np.einsum("ij,ij->i", self._rows, self._rows, dtype="f8") / self._unit**2
        self.queries = np.arange(0, SAMPLE_ROWS, SAMPLE_ROWS // _TRIAL_QUERIES)
        dots = products(kernels, self._rows, self._rows[self.queries]) / self._unit**2
        squared_distances = self.squares[self.queries, None] + self.squares - 2 * dots
        ranked = np.partition(squared_distances, _TRIAL_RANK, axis=1)
        self._squared_limits = ranked[:, _TRIAL_RANK, None]

    def terms(self, stored_vectors: Array) -> Array:
        """Project the rows on int16 basis vectors. The result is shaped (vectors, rows)."""
        dots = products(self._kernels, self._rows, stored_vectors)
        return np.asarray(dots / (self._unit * BASIS_UNIT))

    def passing(self, squared_bounds: Array) -> Array:
        """Return, for each trial query, the share of the rows that its bounds fail to rule out.

        The query itself and its true neighbours, which must pass, are not counted.
        """
        passed = (squared_bounds <= self._squared_limits) | ~np.isfinite(self.errors)
        return np.asarray(np.maximum(0, passed.sum(axis=1) - _TRIAL_RANK - 1) / SAMPLE_ROWS)

    def square_gaps(self, terms: Array) -> Array:
        """Return the squared distance from each trial query to each row, over (terms, rows)."""
        terms = terms.astype(np.float32)
        squares = np.einsum("ij,ij->j", terms, terms)
        dots = np.einsum("ij,ik->jk", terms[:, self.queries], terms)
        return np.asarray(squares[self.queries, None] + squares - 2 * dots)

    def next_vectors(self, earlier: Array, iterations: int = _POWER_ITERATIONS) -> Array:
        """Find a slice of the strongest directions orthogonal to `earlier`, by power iteration."""
        random = np.random.default_rng(len(earlier))
        transposed = np.ascontiguousarray(self._rows.T)
        # The noise supplies a direction where the sample has none left.
        noise = np.zeros((SLICE_TERMS, self._rows.shape[1]))
        noise[:, : self.points] = random.standard_normal((SLICE_TERMS, self.points))
        first_guess = self._rows[random.choice(SAMPLE_ROWS, SLICE_TERMS)]
        vectors = _orthonormalize(first_guess + noise, earlier)
        for _ in range(iterations):
            terms = self.terms(_as_stored(vectors))
            norms = np.sqrt(np.einsum("ij,ij->i", terms, terms))[:, None]
            weights = np.rint(terms * (_WEIGHT_NORM / (norms + 1e-30))).astype(np.int16)
            vectors = _orthonormalize(products(self._kernels, transposed, weights) + noise, earlier)
        return vectors


def fit(sample: Sample, passing_row_cost: float, cost_without_stage: float) -> Columns:
    """Return every column of a fitted stage except its cells.

    Costs are in bytes read. `passing_row_cost` is that of a row that passes the stage.
    `cost_without_stage` is that of a search per row of the run, and the stage's gain is relative
    to it.
    """
    basis = np.empty((0, 2 * plane_bytes(sample.points)))
    edges = []
    passing_per_slice: list[Array] = []
    squared_rests = sample.squares
    squared_gaps = np.zeros(1)
    kept_slices = 0
    kept_cost = np.inf
    for slices in range(1, min(MAX_SLICES, (sample.points - 1) // SLICE_TERMS) + 1):
        basis = np.vstack([basis, sample.next_vectors(basis)])
        terms = sample.terms(_as_stored(basis[-SLICE_TERMS:]))
        previous_rests = squared_rests
        squared_rests = previous_rests - np.einsum("ij,ij->j", terms, terms)
        rest_norms = np.sqrt(np.maximum(0, squared_rests))
        edges.append(_edges(terms, rest_norms))
        squared_gaps = squared_gaps + sample.square_gaps(terms)
        passing = sample.passing(squared_gaps + sample.square_gaps(rest_norms[None]))
        passing_per_slice.append(passing)

        cost = _cost_per_row(passing_per_slice, passing_row_cost)
        saves_reading = cost < kept_cost * (1 - _MIN_SAVING)
        if saves_reading or _ends_band(previous_rests, squared_rests, sample.points):
            kept_slices = slices
            kept_cost = cost
            continue
        # This slice is not worthwhile by itself. A later one may be, but only if the rest still has
        # some structure, and most rows are still passing.
        rest_is_noise = squared_rests.sum() > _NOISE_SHARE * previous_rests.sum()
        if rest_is_noise or passing.mean() < 0.5:
            break
    return {
        "fitted_basis": _as_stored(basis).reshape(len(edges), SLICE_TERMS, -1)[:kept_slices],
        "fitted_edges": np.array(edges[:kept_slices], np.float32, order="C"),
        "fitted_error": np.array([_allowed_error(sample)], np.float32),
        "fitted_gain": np.array([cost_without_stage / kept_cost], np.float32),
    }


def fit_details(sample: Sample, summary_vectors: Array, term_count: int) -> Columns:
    """Return the basis and cell widths for details, or nothing if details would rule out little."""
    basis = np.zeros((len(summary_vectors), 2 * plane_bytes(sample.points)))
    basis[:, : sample.points] = summary_vectors
    segments = len(basis)
    while len(basis) < segments + term_count:
        basis = np.vstack([basis, sample.next_vectors(basis, _DETAIL_ITERATIONS)])
        basis = basis[: segments + term_count]
    stored = _as_stored(basis)
    terms = sample.terms(stored)
    if not _details_help(sample, terms, segments):
        return {}
    spreads = np.maximum(_MIN_SPREAD, np.sqrt(np.square(terms[segments:]).mean(axis=1)))
    widths = spreads.max() * (spreads / spreads.max()) ** _WIDTH_POWER
    return {
        "detail_basis": stored,
        "detail_widths": widths.astype(np.float32),
        "detail_loss": np.array([_detail_loss(sample, terms, segments)], np.float32),
    }


def details_still_fit(sample: Sample, fitted: Columns) -> bool:
    """Tell whether a basis suits this sample nearly as well as the one that it was fitted to."""
    terms = sample.terms(fitted["detail_basis"])
    segments = len(terms) - len(fitted["detail_widths"])
    allowed = _MAX_LOSS_GROWTH * float(fitted["detail_loss"][0]) + _NEGLIGIBLE_LOSS
    return _detail_loss(sample, terms, segments) <= allowed and _details_help(
        sample, terms, segments
    )


def _detail_loss(sample: Sample, terms: Array, segments: int) -> float:
    """Return the share of what the summaries leave out that the details leave out as well."""
    energies = np.einsum("ij,ij->i", terms, terms)
    total = sample.squares.sum()
    return float(max(0, total - energies.sum()) / max(1e-9, total - energies[:segments].sum()))


def _details_help(sample: Sample, terms: Array, segments: int) -> bool:
    rest_norms = np.sqrt(np.maximum(0, sample.squares - np.einsum("ij,ij->j", terms, terms)))
    before = sample.passing(sample.square_gaps(terms[:segments])).mean()
    after = sample.passing(sample.square_gaps(np.vstack([terms, rest_norms]))).mean()
    return bool(after <= (1 - _MIN_DETAIL_EFFECT) * before + 1 / SAMPLE_ROWS)


def _ends_band(squared_rests_before: Array, squared_rests: Array, points: int) -> bool:
    """Tell whether a slice took in the last of a band of frequencies.

    Such a slice is kept whatever the trial says. A query from outside the band is ruled out only by
    the band's last terms, and the trial has no such query.
    """
    drops_steeply = squared_rests.sum() < _BAND_END_SHARE * squared_rests_before.sum()
    return bool(drops_steeply and squared_rests_before.mean() > _NEGLIGIBLE_REST * points)


def _allowed_error(sample: Sample) -> float:
    """Choose the greatest sketch error that a row may have and still be bounded.

    The error loosens the bound of every row. It is therefore set a little above that of 99.5% of
    the sample, and not by a rare spike.
    """
    errors = np.sort(sample.errors[np.isfinite(sample.errors)])
    return float(min(1.1 * errors[-1], 1.25 * errors[-1 - len(errors) // 200]))


def _cost_per_row(passing_per_slice: list[Array], passing_row_cost: float) -> float:
    """Estimate the bytes that a search reads per row of the run.

    Each array has, for each trial query, the share of the rows that pass a slice. A search goes on
    to the next slice only if that costs less than reading those rows.
    """
    cost = np.full(len(passing_per_slice[0]), np.inf)
    for passing in reversed(passing_per_slice):
        cost = _SLICE_BYTES + np.minimum(passing * passing_row_cost, cost)
    return float(cost.mean())


def _edges(terms: Array, rest_norms: Array) -> Array:
    """Return the CELLS - 1 inner edges for each term, and then those of the squared rest."""
    term_edges = _cut_points(terms, CELLS)[:, 1:-1]
    # A query's rest is often far above that of any row. The top cell is open, and so gives no gap
    # to such a query. Two more edges above the sample keep that cell nearly empty. The infinite
    # edge reserves the last cell for unbounded rows.
    cuts = _cut_points(rest_norms[None], CELLS - 4)[0, 1:]
    rest_edges = np.square([*cuts, 1.3 * cuts[-1], 2 * cuts[-1], np.inf])
    return np.maximum.accumulate(np.vstack([term_edges, rest_edges]), axis=1)


def _cut_points(values: Array, cells: int) -> Array:
    """Cut the range of each row of values into cells, leaving out two outliers at each end.

    The cuts are a blend of equal counts and equal widths, which weakens the bounds least.
    """
    ascending = np.sort(values, axis=1)
    equal_counts = ascending[:, np.linspace(2, values.shape[1] - 3, cells + 1).astype(int)]
    equal_widths = np.linspace(equal_counts[:, 0], equal_counts[:, -1], cells + 1, axis=1)
    return np.asarray(0.3 * equal_counts + 0.7 * equal_widths)


def is_orthonormal(kernels: Kernels, basis: Array) -> bool:
    """Tell whether a stored basis is orthonormal to within MAX_SKEW. Every bound relies on that."""
    vectors = np.ascontiguousarray(basis).reshape(-1, basis.shape[-1])
    if np.einsum("ij,ij->i", vectors, vectors, dtype="f8").max() >= 2**31:
        return False  # The int32 products below would overflow.
    gram = products(kernels, vectors, vectors) / BASIS_UNIT**2
    skew = (gram - np.eye(len(vectors))) / MAX_SKEW
    # After two squarings, the sum of the squared entries is that of the eigenvalues' eighth powers.
    # If it is at most 1, so is every eigenvalue.
    for _ in range(2):
        skew = np.einsum("ij,kj->ik", skew, skew)
    return bool((skew * skew).sum() <= 1)


def is_rounding_of(stored: Array, exact: Array) -> bool:
    """Tell whether stored vectors are exact ones, rounded to the nearest step."""
    return bool(np.abs(stored - exact * BASIS_UNIT).max() <= 0.500001)


def products(kernels: Kernels, rows: Array, columns: Array) -> Array:
    """Return the int32 dot products of two sets of int16 vectors, shaped (columns, rows)."""
    raw = kernels.products(rows, columns, rows.shape[1])
    return np.frombuffer(raw, np.int32).reshape(len(columns), len(rows))


def _as_stored(unit_vectors: Array) -> Array:
    return np.asarray(np.rint(unit_vectors * BASIS_UNIT), np.int16)


def _orthonormalize(vectors: Array, earlier: Array) -> Array:
    """Make vectors orthonormal in place, and orthogonal to `earlier`.

    Gram-Schmidt keeps them in their order of strength.
    """
    if len(earlier):
        vectors -= np.einsum("ik,kj->ij", np.einsum("ij,kj->ik", vectors, earlier), earlier)
    for position, vector in enumerate(vectors):
        vector /= max(np.einsum("i,i", vector, vector) ** 0.5, 1e-30)
        later = vectors[position + 1 :]
        later -= np.einsum("ij,j->i", later, vector)[:, None] * vector
    return vectors
