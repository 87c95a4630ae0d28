"""A run's fitted stage: whether it gets one, and its cells. They are made anew with every run."""

import contextlib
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

LEAST_ROWS = 16384  # a query's tables for a smaller run cost about what they save
_STEP_BYTES = 4 << 20
# What a search pays, as the bytes that it could read in order meanwhile.
_SKETCH_COST, _WINDOW_COST, _SCAN_COST = 3, 12, 50  # a byte of half a sketch; a point; a sample
# The least gain, in bytes read, that is worth making cells for. A slice takes more work than a
# summary for each byte, and a memtable's cells are made while a write waits.
_WORTH_SKETCHES, _WORTH_WINDOWS, _WORTH_MEMTABLE = 3.0, 2.75, 4.0
_LEAST_COST = 11  # that a stage comes to: its first slice, and the rows that pass it
_SUMMARIES_FAIL = 0.15  # the share of windows that must pass them; the stage triples a flush's work
_LEAST_MEMTABLE_ROWS = 4096


def fit(run: Run) -> Columns:
    """The columns other than the cells, or none if the stage would not pay."""
    summarizer, points = run.summarizer, run.summarizer.shape.points
    kind, sketched = summarizer.settings["kind"], "coarse" in run.columns
    if not (kind == "recordings" or (kind == "series" and sketched)):
        return {}
    if run.rows < LEAST_ROWS or not 2 * SLICE_TERMS < points <= MAX_FITTED_POINTS:
        return {}
    rows = np.linspace(0, run.rows - 1, SAMPLE_ROWS).astype(np.int64)
    sample = Sample(summarizer.kernels, _sketches(run, rows), points)
    if not np.isfinite(sample.errors).any():
        return {}
    codes = run.columns["codes"][rows // BLOCK, :, rows % BLOCK]
    passing = sample.passing(sample.square_gaps((codes.T - 128.0) * summarizer.step))
    if sketched:
        half = SKETCH_HEADER_BYTES + plane_bytes(points)
        row_cost, scan_cost, worth = _SKETCH_COST * half, half + codes.shape[1], _WORTH_SKETCHES
    elif passing.mean() < _SUMMARIES_FAIL:
        return {}
    else:
        samples = run.columns["samples"].size / run.rows
        row_cost, scan_cost, worth = _WINDOW_COST * points, _SCAN_COST * samples, _WORTH_WINDOWS
    without = np.minimum(codes.shape[1] + passing * row_cost, scan_cost).mean()
    if without < worth * _LEAST_COST:
        return {}
    fitted = _fitting.fit(sample, row_cost, without)
    return fitted if fitted["fitted_gain"][0] >= worth and not _unsound(run, fitted) else {}


def with_borrowed_stage(run: Run, older: Callable[[], Sequence[LiveRun]]) -> Run:
    """Give a new run in memory its cells, on the basis of the newest stored run that is large."""
    if run.rows >= _LEAST_MEMTABLE_ROWS and (fitted := _to_lend(older())):
        return with_stage(run, fitted)
    return run


def with_stage(run: Run, fitted: Columns) -> Run:
    pieces = sorted(cells(run, fitted), key=lambda placed: placed[0])
    run.columns |= fitted | {"fitted_cells": np.concatenate([piece for _, piece in pieces])}
    return run


def _to_lend(runs: Sequence[LiveRun]) -> Columns:
    large = [live.run for live in runs if live.run.path and live.run.rows >= LEAST_ROWS]
    if large and "fitted_gain" in large[-1].columns:
        with contextlib.suppress(CorruptionError):  # that is for a search or a merge to report
            if large[-1].read("fitted_gain")[0] >= _WORTH_MEMTABLE:
                return {name: large[-1].read(name).copy() for name in FITTED_COLUMNS[:-1]}
    return {}


def cells(run: Run, fitted: Columns) -> Iterator[tuple[int, Array]]:
    """The column of cells in pieces, each with its place there."""
    slices, blocks = len(fitted["fitted_basis"]), len(run.columns["codes"])
    step = max(1, _STEP_BYTES // (BLOCK * run.summarizer.shape.points))
    for first in range(0, blocks, step):
        sketches = _sketches(run, slice(first * BLOCK, (first + step) * BLOCK))
        made = np.empty((slices, min(step, blocks - first), CELLS // 2, BLOCK), np.uint8)
        run.summarizer.kernels.fitted_cells(fitted | sketches, made)
        yield from zip(range(first, slices * blocks, blocks), made, strict=True)


def fault_in(run: Run) -> str | None:
    if "fitted_cells" not in run.columns:
        return None
    fitted = {name: run.read(name) for name in FITTED_COLUMNS}
    if fault := _unsound(run, fitted):
        return fault
    for at, made in cells(run, fitted):
        stored, first = fitted["fitted_cells"][at : at + len(made)], at % len(run.columns["codes"])
        places = np.flatnonzero((made != stored).any(axis=1))
        rows = first * BLOCK + places
        for row in rows[rows < run.rows]:
            if "coarse" in run.columns or not _cells_hold_window(run, row):
                return "has a row in the wrong fitted cell"
    return None


def _unsound(run: Run, fitted: Columns) -> str | None:
    if not _fitting.is_orthonormal(run.summarizer.kernels, fitted["fitted_basis"]):
        return "has a fitted basis that is not orthonormal"
    if not (fitted["fitted_edges"][..., 1:] >= fitted["fitted_edges"][..., :-1]).all():
        return "has fitted cells that are out of order"
    return None


def _cells_hold_window(run: Run, row: int) -> bool:
    """Kernel sets round a window's sketch differently, so another may have chosen the next cell."""
    rows, shape = np.array([row]), run.summarizer.shape
    sketch = _sketches(run, rows)
    values, error = arithmetic.unsketch(sketch["coarse"], sketch["fine"], shape.points)
    tables = CellTables(run.columns, run.take, values[0])
    return len(tables.within(rows, float(error[0]))) == 1


def _sketches(run: Run, rows: Array | slice) -> Columns:
    """Windows have none, so theirs are made. One that reaches into an older run stays as zeros,
    which gives it no bound.
    """
    if "coarse" in run.columns:
        return {name: run.columns[name][rows] for name in ("coarse", "fine")}
    ids, summarizer = run.columns["ids"][rows], run.summarizer
    halves = np.zeros(
        (2, len(ids), SKETCH_HEADER_BYTES + plane_bytes(summarizer.shape.points)), np.uint8
    )
    sketches = {"coarse": halves[0], "fine": halves[1]}
    summarizer.kernels.summarize_windows(
        (run.samples_for_kernel(run.strips),), ids, summarizer.empty_columns(len(ids)) | sketches, 1
    )
    return sketches
