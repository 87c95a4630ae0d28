"""Checking that a run has the structure that searches rely on.

Checksums show only that a run has not changed since it was written. These checks show that it was
written correctly. Each returns None, or else a fault as the rest of a sentence about the run.
"""

import numpy as np

from ..kernels.layout import BLOCK, from_blocks
from . import details, fitted
from .copies import copies_column
from .fences import RunKeys
from .run import SCAN_ROWS, SECONDARY_INDEXES, Run, sections
from .run_writer import is_sorted_by
from .tiles import tiles_column


def find_fault(run: Run) -> str | None:
    """Return the first fault in a run, such as "has an id twice", or None."""
    row_checks = [
        _check_key_order,
        _check_fences,
        _check_envelopes,
        _check_ids,
        _check_secondary_indexes,
        _check_copies,
        fitted.find_fault,
        details.find_fault,
    ]
    # A run of recordings may have samples and no rows.
    for check in [*(row_checks if run.rows else []), _check_ranges, _check_tiles]:
        if fault := check(run):
            return fault
    return None


def _check_key_order(run: Run) -> str | None:
    for start in range(0, run.rows, SCAN_ROWS):
        keys = run.summarizer.key.of(run.codes(start, min(run.rows, start + SCAN_ROWS + 1)))
        descents = np.flatnonzero(keys[1:] < keys[:-1])
        if len(descents):
            return f"is out of key order at row {start + descents[0] + 1:,}"
    return None


def _check_fences(run: Run) -> str | None:
    fences = run.read("fences")
    edges = run.read("leaf_starts")
    starts = edges[:-1]
    spans_all_rows = edges[0] == 0 and edges[-1] == run.rows
    if not spans_all_rows or len(starts) != len(fences) or np.diff(edges).min() < 1:
        return "has leaves that do not cover its rows"
    leaf_size = run.description.leaf_size
    if leaf_size and not np.array_equal(starts, np.arange(0, run.rows, leaf_size)):
        return f"has leaves that are not of {leaf_size:,} rows"

    keys = RunKeys(run.read("codes"), run.rows, run.summarizer.key)
    first_keys = keys.at(starts)
    if run.summarizer.settings["kind"] == "trie":
        # A leaf's prefix lies between the last key of the previous leaf and its own first key.
        wrong = (fences > first_keys) | np.append(False, fences[1:] < keys.at(starts[1:] - 1))
    else:
        wrong = fences != first_keys
    return f"has a wrong fence for leaf {wrong.argmax():,}" if wrong.any() else None


def _check_envelopes(run: Run) -> str | None:
    # Each item of the column is a group that holds the envelopes of BLOCK blocks.
    for group in range(0, len(run.columns["envelopes"]), BLOCK):
        codes = run.read("codes", group * BLOCK, (group + BLOCK) * BLOCK)
        stored = run.read("envelopes", group, group + BLOCK)
        low, high = (from_blocks(stored[:, side])[: len(codes)] for side in (0, 1))
        wrong = ((low != codes.min(axis=2)) | (high != codes.max(axis=2))).any(axis=1)
        if wrong.any():
            return f"has a wrong envelope for block {group * BLOCK + wrong.argmax():,}"
    return None


def _check_ranges(run: Run) -> str | None:
    for name, stored in run.ranges.items():
        if stored != [run.read(name).min(), run.read(name).max()]:
            return f"has {name} outside the range that it states"
    return None


def _check_ids(run: Run) -> str | None:
    for section in sections(run.read("ids"), 0):
        ids = np.sort(section)
        if (ids[1:] == ids[:-1]).any():
            return "has an id twice"
    return None


def _check_secondary_indexes(run: Run) -> str | None:
    for name, (index_name, word) in SECONDARY_INDEXES.items():
        if index_name not in run.columns:
            continue
        order = run.read(index_name)
        has_every_row = all(
            (np.sort(section) == np.arange(len(section))).all() for section in sections(order, 0)
        )
        if not has_every_row or not is_sorted_by(order, run.read(name), word):
            return f"has a secondary index that does not sort its {name}"
    return None


def _check_copies(run: Run) -> str | None:
    if "copies" not in run.columns:
        return None
    is_right = np.array_equal(run.read("copies"), copies_column(run).get("copies", ()))
    return None if is_right else "marks rows as copies wrongly"


def _check_tiles(run: Run) -> str | None:
    if "tiles" not in run.columns:
        return None
    is_right = np.array_equal(run.read("tiles"), tiles_column(run.read("samples")).get("tiles", ()))
    return None if is_right else "marks samples as flat or missing wrongly"
