"""Deciding whether a run gets a fitted stage, and making and checking the stage's cells.

Each new run is fitted afresh. docs/design/fitted.md explains the stage and its terms.
"""

import contextlib
import operator
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..errors import CorruptionError
from ..kernels import arithmetic
from ..kernels.cell_tables import CellTables
from ..kernels.layout import (
    BLOCK,
    CELLS,
    MAX_FITTED_POINTS,
    SKETCH_HEADER_BYTES,
    SLICE_TERMS,
    Array,
    Columns,
    plane_bytes,
)
from ..summary import _fitting
from ..summary._fitting import SAMPLE_ROWS, Sample
from .run import FITTED_COLUMNS, LiveRun, Run

# For a smaller run, building a query's tables costs about as much as they save.
MIN_FITTED_ROWS = 16384
_MIN_MEMTABLE_ROWS = 4096
_STEP_BYTES = 4 << 20

# The costs of a search are measured in the bytes that it could read sequentially in the same time.
_COST_PER_SKETCH_BYTE = 3  # For a row that passes its summary, per byte of half a sketch.
_COST_PER_WINDOW_POINT = 12  # For a window that passes its summary.
_COST_PER_SCANNED_SAMPLE = 50
_MIN_STAGE_COST = 11  # Per row, for the first slice and for the rows that pass it.

# A stage is kept only if it divides the cost by these factors. They are well above 1 because a
# slice takes more work per byte than a summary, and a write waits for a memtable's cells.
_MIN_GAIN_FOR_SERIES = 3.0
_MIN_GAIN_FOR_WINDOWS = 2.75
_MIN_GAIN_FOR_MEMTABLE = 4.0
# For windows, the stage triples the work of a flush. It is tried only if at least this share of
# them pass their summaries.
_MIN_PASSING_SHARE = 0.15


def sample_of(run: Run) -> Sample | None:
    """Take the sample to which a basis is fitted, or return None if the run gets no basis."""
    if not _may_have_basis(run):
        return None
    summarizer = run.summarizer
    sample = Sample(summarizer.kernels, _sketches(run, _sampled_rows(run)), summarizer.shape.points)
    return sample if np.isfinite(sample.errors).any() else None


def _sampled_rows(run: Run) -> Array:
    return np.linspace(0, run.rows - 1, SAMPLE_ROWS).astype(np.int64)


def fit(run: Run, sample: Sample) -> Columns:
    """Return the stage's columns other than its cells, or none if the stage would not pay off."""
    summarizer = run.summarizer
    points = summarizer.shape.points
    rows = _sampled_rows(run)
    codes = run.columns["codes"][rows // BLOCK, :, rows % BLOCK]
    summary_bytes = codes.shape[1]
    passing = sample.passing(sample.square_gaps((codes.T - 128.0) * summarizer.step))

    if "coarse" in run.columns:
        half_sketch_bytes = SKETCH_HEADER_BYTES + plane_bytes(points)
        passing_row_cost = _COST_PER_SKETCH_BYTE * half_sketch_bytes
        scan_cost: float = half_sketch_bytes + summary_bytes
        min_gain = _MIN_GAIN_FOR_SERIES
    elif passing.mean() < _MIN_PASSING_SHARE:
        return {}
    else:
        samples_per_row = run.columns["samples"].size / run.rows
        passing_row_cost = _COST_PER_WINDOW_POINT * points
        scan_cost = _COST_PER_SCANNED_SAMPLE * samples_per_row
        min_gain = _MIN_GAIN_FOR_WINDOWS

    cost_without_stage = np.minimum(summary_bytes + passing * passing_row_cost, scan_cost).mean()
    if cost_without_stage < min_gain * _MIN_STAGE_COST:
        return {}
    stage = _fitting.fit(sample, passing_row_cost, cost_without_stage)
    pays_off = stage["fitted_gain"][0] >= min_gain
    return stage if pays_off and not _fault_in_basis_or_edges(run, stage) else {}


def _may_have_basis(run: Run) -> bool:
    kind = run.summarizer.settings["kind"]
    suitable_kind = kind == "recordings" or (kind == "series" and "coarse" in run.columns)
    suitable_length = 2 * SLICE_TERMS < run.summarizer.shape.points <= MAX_FITTED_POINTS
    return suitable_kind and suitable_length and run.rows >= MIN_FITTED_ROWS


def with_borrowed_stage(run: Run, older: Callable[[], Sequence[LiveRun]]) -> Run:
    """Give a new run in memory a stage, using the basis of the newest large run on disk."""
    if run.rows >= _MIN_MEMTABLE_ROWS and (stage := _stage_to_borrow(older())):
        return with_stage(run, stage)
    return run


def with_stage(run: Run, stage: Columns) -> Run:
    """Add the columns of a stage, and the cells that it gives, to a run in memory."""
    chunks = sorted(cells(run, stage), key=operator.itemgetter(0))
    run.columns |= stage | {"fitted_cells": np.concatenate([chunk for _, chunk in chunks])}
    return run


def _stage_to_borrow(runs: Sequence[LiveRun]) -> Columns:
    large = [live.run for live in runs if live.run.path and live.run.rows >= MIN_FITTED_ROWS]
    if not large or "fitted_gain" not in large[-1].columns:
        return {}
    newest = large[-1]
    with contextlib.suppress(CorruptionError):  # A search or a merge will report the damage.
        if newest.read("fitted_gain")[0] >= _MIN_GAIN_FOR_MEMTABLE:
            names = [name for name in FITTED_COLUMNS if name != "fitted_cells"]
            return {name: newest.read(name).copy() for name in names}
    return {}


def cells(run: Run, stage: Columns) -> Iterator[tuple[int, Array]]:
    """Yield the column "fitted_cells" as (start, chunk), in no particular order."""
    slices = len(stage["fitted_basis"])
    blocks = len(run.columns["codes"])
    step = max(1, _STEP_BYTES // (BLOCK * run.summarizer.shape.points))
    for first in range(0, blocks, step):
        sketches = _sketches(run, slice(first * BLOCK, (first + step) * BLOCK))
        chunks = np.empty((slices, min(step, blocks - first), CELLS // 2, BLOCK), np.uint8)
        run.summarizer.kernels.fitted_cells(stage | sketches, chunks)
        yield from zip(range(first, slices * blocks, blocks), chunks, strict=True)


def find_fault(run: Run) -> str | None:
    """Return a fault in the run's stage, as the rest of a sentence about the run, or None."""
    if "fitted_cells" not in run.columns:
        return None
    stage = {name: run.read(name) for name in FITTED_COLUMNS}
    if fault := _fault_in_basis_or_edges(run, stage):
        return fault
    for start, expected in cells(run, stage):
        stored = stage["fitted_cells"][start : start + len(expected)]
        first_block = start % len(run.columns["codes"])
        differing = first_block * BLOCK + np.flatnonzero((expected != stored).any(axis=1))
        for row in differing[differing < run.rows]:
            if "coarse" in run.columns or not _cells_hold_window(run, row):
                return "has a row in the wrong fitted cell"
    return None


def _fault_in_basis_or_edges(run: Run, stage: Columns) -> str | None:
    if not _fitting.is_orthonormal(run.summarizer.kernels, stage["fitted_basis"]):
        return "has a fitted basis that is not orthonormal"
    if not (stage["fitted_edges"][..., 1:] >= stage["fitted_edges"][..., :-1]).all():
        return "has fitted cells that are out of order"
    return None


def _cells_hold_window(run: Run, row: int) -> bool:
    """Tell whether a window lies in its stored cells, to within the error of its sketch.

    SIMD backends round a window's sketch differently, so the writer may have chosen the next cell.
    """
    rows = np.array([row])
    sketch = _sketches(run, rows)
    points = run.summarizer.shape.points
    values, error = arithmetic.unsketch(sketch["coarse"], sketch["fine"], points)
    tables = CellTables(run.columns, run.take, values[0])
    return len(tables.within(rows, float(error[0]))) == 1


def _sketches(run: Run, rows: Array | slice) -> Columns:
    """Return the sketches of some rows. Windows have no stored sketches, so theirs are computed.

    The sketch of a window that begins in an older run is all zeros, which gives it no bound.
    """
    if "coarse" in run.columns:
        return {name: run.columns[name][rows] for name in ("coarse", "fine")}
    summarizer = run.summarizer
    ids = run.columns["ids"][rows]
    half_bytes = SKETCH_HEADER_BYTES + plane_bytes(summarizer.shape.points)
    coarse, fine = np.zeros((2, len(ids), half_bytes), np.uint8)
    sketches = {"coarse": coarse, "fine": fine}
    samples = (run.samples_for_kernel(run.extents),)
    output = summarizer.empty_columns(len(ids)) | sketches
    summarizer.kernels.summarize_windows(samples, ids, output, 1)
    return sketches
