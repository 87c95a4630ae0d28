"""Checking that a run is what searches take it for. Checksums only show that it has not changed."""

import numpy as np

from ..kernels.layout import BLOCK, from_blocks
from . import fitted
from .copies import copies_column
from .fences import RunKeys
from .run import ORDERS, SCAN_ROWS, Run, sections
from .run_writer import sorts
from .tiles import tiles_column


def fault_in(run: Run) -> str | None:
    """The first thing that is wrong, as the rest of a sentence about the run."""
    checks = (
        (_key_order, _fences, _envelopes, _ids, _orders, _copies, fitted.fault_in)
        if run.rows
        else ()
    )
    return next(filter(None, (check(run) for check in (*checks, _ranges, _tiles))), None)


def _key_order(run: Run) -> str | None:
    for start in range(0, run.rows, SCAN_ROWS):
        keys = run.summarizer.key.of(run.codes(start, min(run.rows, start + SCAN_ROWS + 1)))
        if len(falls := np.flatnonzero(keys[1:] < keys[:-1])):
            return f"is out of key order at row {start + falls[0] + 1:,}"
    return None


def _fences(run: Run) -> str | None:
    fences, edges, size = run.read("fences"), run.read("leaf_starts"), run.description.leaf_size
    starts = edges[:-1]
    if edges[0] or edges[-1] != run.rows or len(starts) != len(fences) or np.diff(edges).min() < 1:
        return "has leaves that do not cover its rows"
    if size and not np.array_equal(starts, np.arange(0, run.rows, size)):
        return f"has leaves that are not of {size:,} rows"
    keys = RunKeys(run.read("codes"), run.rows, run.summarizer.key)
    firsts = keys.at(starts)
    if run.summarizer.settings["kind"] == "trie":  # a prefix lies between the leaves' keys
        wrong = (fences > firsts) | np.append(False, fences[1:] < keys.at(starts[1:] - 1))
    else:
        wrong = fences != firsts
    return f"has a wrong fence for leaf {wrong.argmax():,}" if wrong.any() else None


def _envelopes(run: Run) -> str | None:
    for group in range(0, len(run.columns["envelopes"]), BLOCK):
        codes = run.read("codes", group * BLOCK, (group + BLOCK) * BLOCK)
        stored = run.read("envelopes", group, group + BLOCK)
        low, high = (from_blocks(stored[:, side])[: len(codes)] for side in (0, 1))
        if (wrong := ((low != codes.min(axis=2)) | (high != codes.max(axis=2))).any(axis=1)).any():
            return f"has a wrong envelope for block {group * BLOCK + wrong.argmax():,}"
    return None


def _ranges(run: Run) -> str | None:
    for name, stored in run.ranges.items():
        if stored != [run.read(name).min(), run.read(name).max()]:
            return f"has {name} outside the range that it states"
    return None


def _ids(run: Run) -> str | None:
    ascending = (np.sort(ids) for ids in sections(run.read("ids"), 0))
    return "has an id twice" if any((ids[1:] == ids[:-1]).any() for ids in ascending) else None


def _orders(run: Run) -> str | None:
    for name, (sorter, word) in ORDERS.items():
        if sorter in run.columns:
            order = run.read(sorter)
            whole = all(
                (np.sort(some) == np.arange(len(some))).all() for some in sections(order, 0)
            )
            if not whole or not sorts(order, run.read(name), word):
                return f"has an order that does not sort its {name}"
    return None


def _copies(run: Run) -> str | None:
    if "copies" not in run.columns or np.array_equal(
        run.read("copies"), copies_column(run).get("copies", ())
    ):
        return None
    return "marks rows as copies wrongly"


def _tiles(run: Run) -> str | None:
    if "tiles" not in run.columns or np.array_equal(
        run.read("tiles"), tiles_column(run.read("samples")).get("tiles", ())
    ):
        return None
    return "marks samples as flat or missing wrongly"
