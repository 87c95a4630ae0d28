"""What a search costs, and how good an approximate answer is."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import coconut_lsm
from coconut_lsm.summary import invsax, sax

from .. import truth, workloads
from ..workloads import K, Workload
from .setting import (
    LEAF_SIZE,
    TIMED_QUERIES,
    VARIANTS,
    WORKLOADS,
    Point,
    built,
    confirm,
    exact_cost,
    warm,
)


def _scan(workload: Workload) -> float:
    """Milliseconds a query. A dot product for each row keeps BLAS to one thread."""
    rows = np.load(workloads.normalized_path(workload))[:, None, :]
    queries = workloads.normalized(workload.queries[:TIMED_QUERIES]).astype(np.float32)
    halves = np.einsum("ijk,ijk->i", rows, rows) / 2
    start = time.perf_counter()
    ids = [(halves - (rows @ query)[:, 0]).argmin() for query in queries]
    milliseconds = 1000 * (time.perf_counter() - start) / len(queries)
    confirm(workload, np.array(ids)[:, None])
    return milliseconds


def exact(folder: Path) -> Iterator[Point]:
    for workload in map(warm, WORKLOADS):
        yield "serial scan", workload.name, [_scan(workload), 100]
        for variant in VARIANTS:
            with built(variant, workload, folder) as index:
                milliseconds, shares = exact_cost(index, workload)
            yield variant, workload.name, [milliseconds, shares["series_read"]]
        with coconut_lsm.open(folder, workloads.LENGTH) as index:
            index.load(workload.rows)
            milliseconds, shares = exact_cost(index, workload)
        shutil.rmtree(folder)
        yield "LSM", workload.name, [milliseconds, shares["series_read"]]


def _quality(workload: Workload, ids: np.ndarray) -> list[float]:
    """How much farther the best answer is than the nearest row, and the recall, both in %."""
    found, right = truth.distances(workload, ids), truth.nearest(workload)
    excess = found.min(axis=1).mean() / right[:, 0].mean() - 1
    return [100 * max(0, excess), 100 * truth.recall(found, right)]


def approximate(folder: Path) -> Iterator[Point]:
    for workload in map(warm, WORKLOADS):
        for variant in ("Tree", "Trie"):
            with built(variant, workload, folder) as index:
                for leaves, name in ((1, "1 leaf"), (10, "10 leaves")):
                    ids = index.search(workload.queries, K, leaves).ids
                    yield f"{variant}, {name}", workload.name, _quality(workload, ids)


def order(folder: Path) -> Iterator[Point]:
    """No index is built: both orders come from the same SAX words, so only the order differs."""
    for workload in map(warm, WORKLOADS):
        words = np.concatenate([sax(piece) for piece in workloads.pieces(workload.rows, 256)])
        asked = sax(workload.queries)
        for name, key in (("SAX order", np.ascontiguousarray), ("invSAX order", invsax)):
            keys, wanted = (key(some).view("S16")[:, 0] for some in (words, asked))
            by_key = np.argsort(keys)
            starts = np.searchsorted(keys[by_key], wanted) - LEAF_SIZE // 2
            starts = np.clip(starts, 0, len(keys) - LEAF_SIZE)
            ids = []
            for start, query in zip(starts, workloads.normalized(workload.queries), strict=True):
                near = by_key[start : start + LEAF_SIZE]
                gaps = workloads.normalized(workload.rows[near]) - query
                ids.append(near[np.argsort(np.einsum("ij,ij->i", gaps, gaps))[:K]])
            yield name, workload.name, _quality(workload, np.array(ids))


def summaries(folder: Path) -> Iterator[Point]:
    for workload in map(warm, WORKLOADS):
        for summary in ("sax", "dft"):
            with built("Tree", workload, folder, summary=summary) as index:
                milliseconds, shares = exact_cost(index, workload, K)
            passed = [shares["passed_envelope"], shares["passed_summary"]]
            yield summary, workload.name, [*passed, milliseconds]
