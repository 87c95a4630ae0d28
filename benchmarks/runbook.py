"""The streaming runbook of big-ann-benchmarks: its steps, their replay, and the right answers."""

import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import yaml

from . import sized, truth, workloads
from .workloads import K, Workload, normalized, pieces

_STAND_IN_INSERTS = sized(100, 4)


@dataclass(frozen=True)
class Step:
    operation: str  # "insert", "replace", "delete" or "search"
    ids: range = range(0)
    rows: range = range(0)  # the rows of the workload that the ids get


@dataclass(frozen=True)
class Replayed:
    write_seconds: float
    search_seconds: float
    answers: list[np.ndarray]  # the ids that each search step found


def load(rows: int) -> list[Step]:
    """Return the real runbook, or else one of the same shape for a workload of `rows` rows."""
    folder = workloads.data_folder()
    if folder is None:
        return list(_stand_in(rows))
    text = (folder / "runbooks" / "expire_replace_delete.yaml").read_text()
    (entries,) = yaml.safe_load(text).values()
    return [_step(entries[key]) for key in sorted(key for key in entries if isinstance(key, int))]


def replay(contender: Any, workload: Workload, steps: list[Step]) -> Replayed:
    """Run the steps on an open contender."""
    source = contender.source(workload)
    queries = contender.prepared(workload.queries)
    seconds = dict.fromkeys(("insert", "replace", "delete", "search"), 0.0)
    answers = []
    for step in steps:
        ids = np.arange(step.ids.start, step.ids.stop)
        begun = time.perf_counter()
        if step.operation == "search":
            answers.append(contender.search(queries, K))
        elif step.operation == "delete":
            contender.delete(ids)
        else:
            contender.put(source[step.rows.start : step.rows.stop], ids)
        seconds[step.operation] += time.perf_counter() - begun
    searching = seconds.pop("search")
    return Replayed(sum(seconds.values()), searching, answers)


def recall(workload: Workload, steps: list[Step], answers: list[np.ndarray]) -> float:
    """Return the mean recall of the search steps. A deleted id is a miss."""
    path = workload.path.with_suffix(f".runbook-{zlib.crc32(repr(steps).encode()):x}.npy")
    nearest = truth.cached(path, lambda: _nearest(workload, steps))
    recalls = []
    for row_of, ids, right in zip(_states(workload, steps), answers, nearest, strict=True):
        rows = np.where(ids >= 0, row_of[ids], -1)
        recalls.append(truth.recall(truth.distances(workload, rows), right))
    return float(np.mean(recalls))


def _step(entry: dict[str, Any]) -> Step:
    operation = entry["operation"]
    if operation == "search":
        return Step(operation)
    if operation == "replace":
        ids = range(entry["tags_start"], entry["tags_end"])
        return Step(operation, ids, range(entry["ids_start"], entry["ids_end"]))
    ids = range(entry["start"], entry["end"])
    return Step(operation, ids, ids)


def _stand_in(rows: int) -> Iterator[Step]:
    """Each round inserts a block, replaces some of the last block and deletes an old one."""
    size = rows // _STAND_IN_INSERTS
    spare = size // 4
    lifetime = _STAND_IN_INSERTS // 2
    blocks = [range(start, start + size) for start in range(0, size * _STAND_IN_INSERTS, size)]
    for number, block in enumerate(blocks):
        yield Step("insert", block[:-spare], block[:-spare])
        if number:
            yield Step("replace", blocks[number - 1][:spare], blocks[number - 1][-spare:])
        if number >= lifetime:
            yield Step("delete", blocks[number - lifetime][:-spare])
        yield Step("search")


def _states(workload: Workload, steps: list[Step]) -> Iterator[np.ndarray]:
    """At each search step, yield the row that each id holds, or -1. The array is reused."""
    row_of = np.full(len(workload.rows), -1)
    for step in steps:
        if step.operation == "search":
            yield row_of
        elif step.operation == "delete":
            row_of[step.ids.start : step.ids.stop] = -1
        else:
            row_of[step.ids.start : step.ids.stop] = np.arange(step.rows.start, step.rows.stop)


def _nearest(workload: Workload, steps: list[Step]) -> np.ndarray:
    """Return the K least distances for each search step and query, by float64 brute force."""
    queries = normalized(workload.queries)
    squares = np.empty((len(queries), len(workload.rows)))
    first = 0
    for rows in map(normalized, pieces(workload.rows)):
        squares[:, first : first + len(rows)] = (rows**2).sum(axis=1) - 2 * queries @ rows.T
        first += len(rows)
    squares += (queries**2).sum(axis=1, keepdims=True)
    least = []
    for row_of in _states(workload, steps):
        live = row_of[row_of >= 0]
        least.append([np.partition(one[live], K - 1)[:K].copy() for one in squares])
    return np.sqrt(np.maximum(0, np.sort(least)))
