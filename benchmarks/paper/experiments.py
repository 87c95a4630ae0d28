"""The list of experiments, with what their plots and tables need to say."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ..workloads import K
from . import building, limited, searching
from .building import STREAM_BATCH, TIGHT_MB, UPDATED_ROWS
from .setting import LEAF_SIZE, ROWS, TIMED_QUERIES, Point


@dataclass(frozen=True)
class Experiment:
    run: Callable[[Path], Iterator[Point]]  # given a path at which it may build indexes
    x: str
    measures: list[str]
    conditions: str
    log: bool = False


_BUILD = ["seconds to build"]
_QUALITY = ["nearest hit, % farther than the true one", f"% of the {K} nearest found"]
_LEAVES = f"{ROWS:,} rows, leaves of {LEAF_SIZE:,}"
_TIGHT = f"memory of {TIGHT_MB} MB"

EXPERIMENTS = {
    experiment.run.__name__: experiment
    for experiment in (
        Experiment(building.memory, "memory, MB", _BUILD, f"{ROWS:,} walks"),
        Experiment(building.rows, "rows", _BUILD, f"Walks, {_TIGHT}", log=True),
        Experiment(building.length, "length", _BUILD, f"{ROWS * 128:,} points of walks, {_TIGHT}"),
        Experiment(
            building.space,
            "workload",
            ["size, % of the raw file", "leaf fill, %"],
            _LEAVES,
        ),
        Experiment(
            searching.exact,
            "workload",
            ["ms a query", "% of series read"],
            f"{_LEAVES}, {TIMED_QUERIES} queries, k=1",
            log=True,
        ),
        Experiment(
            limited.limited,
            "size of the raw file",
            ["seconds to build", "ms per query", "MB read per query"],
            f"Walks, {limited.AVAILABLE_GB} GB of the machine's memory available, "
            f"memory of {limited.MEMORY_MB} MB, {limited.QUERIES} fresh queries, k=1",
            log=True,
        ),
        Experiment(searching.approximate, "workload", _QUALITY, _LEAVES),
        Experiment(searching.order, "workload", _QUALITY, f"{LEAF_SIZE:,} of {ROWS:,} rows read"),
        Experiment(
            building.updates,
            "rows a batch",
            ["seconds for all batches"],
            f"{UPDATED_ROWS:,} walks added to as many",
            log=True,
        ),
        Experiment(
            building.layouts,
            "workload",
            ["seconds to ingest", "ms a query"],
            f"{ROWS:,} rows in batches of {STREAM_BATCH:,}, {_TIGHT}, k=1",
            log=True,
        ),
        Experiment(
            searching.summaries,
            "workload",
            ["% of rows past the envelopes", "% of rows past the summaries", "ms a query"],
            f"{_LEAVES}, {TIMED_QUERIES} queries, k={K}",
            log=True,
        ),
    )
}
