"""Building and exact search as the papers ran them: on a raw file that is larger than memory."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import coconut_lsm

from .. import sized, workloads
from ..generated import WALKS
from ..page_cache import MemoryLimit, drop_from_cache, read_in_order
from ..process import io_bytes
from ..workloads import LENGTH
from .setting import VARIANTS, Point

AVAILABLE_GB = 1
MEMORY_MB = 128
QUERIES = sized(10, 2)
ROW_COUNTS = sized((500_000, 5_000_000), (300,))
_LAYOUTS = {"LSM": "sketch", "LSM, summary": "summary"}


def limited(folder: Path) -> Iterator[Point]:
    raw = folder.with_name("raw.npy")
    queries = WALKS.queries(1 + QUERIES, seed=1)
    with MemoryLimit(AVAILABLE_GB * 1e9) as limit:
        for count in ROW_COUNTS:
            right = WALKS.nearest(queries, count)[:, :1]
            workloads.save(raw, (count, LENGTH), WALKS.batches(count))
            size = raw.stat().st_size
            x = f"{size / 1e9:.2g} GB"
            reading = read_in_order([raw], size)
            yield "reading the raw file", x, [reading, 1000 * reading, size / 1e6]
            for name in [*VARIANTS, *_LAYOUTS]:
                limit.hold()
                drop_from_cache([raw])
                begun = time.perf_counter()
                _build(name, raw, folder)
                seconds = time.perf_counter() - begun
                drop_from_cache([raw, *folder.iterdir()])
                ids, milliseconds, megabytes = _search(name, folder, queries)
                WALKS.confirm(queries, ids, right)
                shutil.rmtree(folder)
                yield name, x, [seconds, milliseconds, megabytes]


def _build(name: str, raw: Path, folder: Path) -> None:
    memory = MEMORY_MB << 20
    if name in VARIANTS:
        kind, materialized = VARIANTS[name]
        kind.build(raw, folder, materialized, memory=memory).close()
    else:
        with coconut_lsm.open(folder, LENGTH, layout=_LAYOUTS[name], memory=memory) as index:
            index.load(raw)


def _open(name: str, folder: Path) -> Any:
    if name in VARIANTS:
        return VARIANTS[name][0].open(folder)
    return coconut_lsm.open(folder, read_only=True)


def _search(name: str, folder: Path, queries: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Return the ids, and the mean milliseconds and MB read for each query after the first."""
    with _open(name, folder) as index:
        ids = [index.search(queries[0]).ids]
        before = io_bytes("read_bytes")
        begun = time.perf_counter()
        ids += [index.search(query).ids for query in queries[1:]]
        seconds = time.perf_counter() - begun
        read_bytes = io_bytes("read_bytes") - before
    return np.array(ids), 1000 * seconds / QUERIES, read_bytes / 1e6 / QUERIES
