"""What it costs to build an index, and to keep it up to date."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import coconut_lsm

from .. import sized, workloads
from ..workloads import Workload
from .setting import LEAF_SIZE, ROWS, VARIANTS, WORKLOADS, Point, built, exact_cost, warm

TIGHT_MB = 32
TRIES = sized(2, 1)
UPDATED_ROWS = ROWS // 4
STREAM_BATCH = sized(1000, 100)


def _builds(workload: Workload, folder: Path, x: Any, megabytes: int) -> Iterator[Point]:
    for variant in VARIANTS:
        seconds = []
        for _ in range(TRIES):
            start = time.perf_counter()
            with built(variant, workload, folder, memory=megabytes << 20):
                seconds.append(time.perf_counter() - start)
        yield variant, x, [min(seconds)]


def memory(folder: Path) -> Iterator[Point]:
    for megabytes in sized((8, 32, 128, 1024), (1, 32)):
        yield from _builds(warm("walk"), folder, megabytes, megabytes)


def rows(folder: Path) -> Iterator[Point]:
    for count in sized((ROWS // 8, ROWS // 4, ROWS // 2, ROWS), (ROWS // 2, ROWS)):
        yield from _builds(warm("walk", count), folder, count, TIGHT_MB)


def length(folder: Path) -> Iterator[Point]:
    for points in sized((64, 256, 1024), (64, 256)):
        workload = warm("walk", ROWS // 2 * workloads.LENGTH // points, points)
        yield from _builds(workload, folder, points, TIGHT_MB)


def space(folder: Path) -> Iterator[Point]:
    for workload in map(warm, WORKLOADS):
        for variant in VARIANTS:
            with built(variant, workload, folder) as index:
                stats = index.stats()
            share = stats["index_bytes"] / workload.rows.nbytes
            yield variant, workload.name, [100 * share, 100 * stats["leaf_fill"]]


def updates(folder: Path) -> Iterator[Point]:
    old = warm("walk", UPDATED_ROWS)
    new = workloads.walks(UPDATED_ROWS, seed=3)
    for batches in sized((25, 5, 1), (5, 1)):
        size = UPDATED_ROWS // batches
        for name in ("Tree", "Tree Full", "LSM"):
            if name == "LSM":
                index = coconut_lsm.open(folder, workloads.LENGTH)
                index.load(old.rows)
            else:
                kind, materialized = VARIANTS[name]
                index = kind.build(old.path, folder, materialized, LEAF_SIZE)
            start = time.perf_counter()
            with index:  # closing makes the LSM index flush, and finish its merges
                for batch in workloads.pieces(new, size):
                    index.add(batch)
            yield name, size, [time.perf_counter() - start]
            shutil.rmtree(folder)


def layouts(folder: Path) -> Iterator[Point]:
    for workload in map(warm, ("walk", "astro")):
        for layout in ("summary", "sketch", "full"):
            with coconut_lsm.open(
                folder, workloads.LENGTH, layout=layout, memory=TIGHT_MB << 20, sync=False
            ) as index:
                start = time.perf_counter()
                for batch in workloads.pieces(workload.rows, STREAM_BATCH):
                    index.add(batch)
                index.flush()
                seconds = time.perf_counter() - start
                yield layout, workload.name, [seconds, exact_cost(index, workload)[0]]
            shutil.rmtree(folder)
