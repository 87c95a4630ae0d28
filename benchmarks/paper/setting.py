"""What the experiments share: their size, the paper's four indexes, and the timing of queries."""

import contextlib
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from coconut_lsm import CoconutTree, CoconutTrie

from .. import sized, truth, workloads
from ..workloads import Workload

ROWS = sized(100_000, 600)
LEAF_SIZE = sized(500, 40)
TIMED_QUERIES = sized(25, 3)
WORKLOADS = sized(("walk", "seismic", "ecg", "astro", "band"), ("walk", "ecg"))
VARIANTS = {
    "Tree": (CoconutTree, False),
    "Trie": (CoconutTrie, False),
    "Tree Full": (CoconutTree, True),
    "Trie Full": (CoconutTrie, True),
}

# The line or bar's name, its place on the x axis, and a value for each measure.
Point = tuple[str, Any, list[float]]


def warm(name: str, rows: int = ROWS, length: int = workloads.LENGTH) -> Workload:
    """A workload whose file is in the page cache."""
    workload = workloads.load(name, rows, length)
    workloads.resident(workload.rows)
    return workload


@contextlib.contextmanager
def built(variant: str, workload: Workload, folder: Path, **options: Any) -> Iterator[Any]:
    kind, materialized = VARIANTS[variant]
    with kind.build(workload.path, folder, materialized, LEAF_SIZE, **options) as index:
        yield index
    shutil.rmtree(folder)


def exact_cost(index: Any, workload: Workload, k: int = 1) -> tuple[float, dict[str, float]]:
    """Mean milliseconds a query, and each count of `Hits.stats` as a share of the rows.

    An untimed pass first checks the answers, and has the index verify the pages that they read.
    """
    queries = workload.queries[:TIMED_QUERIES]
    confirm(workload, index.search(queries, k).ids)
    start = time.perf_counter()
    stats = [index.search(query, k).stats for query in queries]
    milliseconds = 1000 * (time.perf_counter() - start) / len(queries)
    return milliseconds, {
        name: 100 * np.mean([one[name] for one in stats]) / len(index) for name in stats[0]
    }


def confirm(workload: Workload, ids: np.ndarray) -> None:
    if truth.recall(truth.distances(workload, ids), truth.nearest(workload)[:, : ids.shape[1]]) < 1:
        raise AssertionError(f"an exact search of {workload.name} disagrees with brute force")
