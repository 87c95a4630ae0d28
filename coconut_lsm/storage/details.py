"""Deciding whether a run gets details, and making and checking them.

Details rule out most of the rows that pass their summaries, before any sketch or series is read.
docs/design/resident.md explains them.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from ..errors import CorruptionError
from ..kernels.layout import DETAIL_HEADER_BYTES, Array, Columns
from ..summary import _fitting
from ..summary._fitting import Sample
from .run import DETAIL_COLUMNS, LiveRun, Run

_WIDE_BYTES = 32
_NARROW_BYTES = 16
_MIN_POINTS_FOR_WIDE = 128
_STEP_VALUES = 1 << 24


def newest_basis(runs: Sequence[LiveRun]) -> Columns:
    """Return the basis of the newest run that has details, for a new run to use again."""
    for live in reversed(runs):
        if "details" in live.run.columns:
            with contextlib.suppress(CorruptionError):  # A search or a merge will report it.
                return _basis_of(live.run)
    return {}


def shared_basis(runs: Sequence[LiveRun]) -> Columns:
    """Return the basis that all these runs have, if there is one. Their details can be merged."""
    if not runs or not all("details" in live.run.columns for live in runs):
        return {}
    first, *others = (_basis_of(live.run) for live in runs)
    is_shared = all(np.array_equal(other[name], first[name]) for other in others for name in first)
    return first if is_shared else {}


def _basis_of(run: Run) -> Columns:
    return {name: run.read(name).copy() for name in DETAIL_COLUMNS if name != "details"}


def fit(run: Run, sample: Sample, earlier: Columns) -> Columns:
    """Return the columns of a basis for a run's details, or none if details would not help.

    It is the `earlier` basis if that still suits the rows, so that a merge can copy their details.
    """
    if "coarse" not in run.columns:
        return {}
    if earlier and _fitting.details_still_fit(sample, earlier):
        return earlier
    summarizer = run.summarizer
    points = summarizer.shape.points
    # Without normalising, the moments of a row take 16 of its bytes in the resident tier.
    is_wide = summarizer.normalize and points >= _MIN_POINTS_FOR_WIDE
    terms = 2 * ((_WIDE_BYTES if is_wide else _NARROW_BYTES) - DETAIL_HEADER_BYTES)
    summary_vectors = summarizer.summary_vectors()
    if len(summary_vectors) + terms >= points:
        return {}
    fitted = _fitting.fit_details(sample, summary_vectors, terms)
    return fitted if fitted and not _fault_in_basis(run, fitted) else {}


def bytes_per_row(fitted: Columns) -> int:
    return len(fitted["detail_widths"]) // 2 + DETAIL_HEADER_BYTES


def encode(run: Run, fitted: Columns) -> Iterator[tuple[int, Array]]:
    """Yield the column "details" as (first row, chunk)."""
    step = _STEP_VALUES // run.summarizer.shape.points
    for start in range(0, run.rows, step):
        sketches = {name: run.columns[name][start : start + step] for name in ("coarse", "fine")}
        chunk = np.empty((len(sketches["coarse"]), bytes_per_row(fitted)), np.uint8)
        run.summarizer.kernels.details(fitted | sketches, chunk, run.summarizer.threads)
        yield start, chunk


def find_fault(run: Run) -> str | None:
    """Return a fault in the run's details, as the rest of a sentence about the run, or None."""
    if "details" not in run.columns:
        return None
    stored = {name: run.read(name) for name in DETAIL_COLUMNS}
    if fault := _fault_in_basis(run, stored):
        return fault
    for start, expected in encode(run, stored):
        if not np.array_equal(expected, stored["details"][start : start + len(expected)]):
            return "has a row whose details do not match its sketch"
    return None


def _fault_in_basis(run: Run, fitted: Columns) -> str | None:
    basis = fitted["detail_basis"]
    exact = run.summarizer.summary_vectors()
    segments, points = exact.shape
    if not _fitting.is_rounding_of(basis[:segments, :points], exact):
        return "has a detail basis that does not begin with the summary's"
    if basis[:, points:].any() or not _fitting.is_orthonormal(run.summarizer.kernels, basis):
        return "has a detail basis that is not orthonormal"
    if not (np.isfinite(fitted["detail_widths"]) & (fitted["detail_widths"] > 0)).all():
        return "has a detail cell width that is not positive"
    return None
