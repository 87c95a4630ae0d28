"""Fail if the working tree is slower than a commit, by more than the measured noise.

Both are built the same way. Each pair of fresh processes, one for each build, takes turns at
every case and gives one ratio. The noise is the scatter of those ratios between pairs.
"""

import argparse
import math
import os
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from . import sized, workloads
from .builds import FOLDER, build_both, import_build
from .ours import OurRecordings, Ours, OurTree
from .process import Process
from .workloads import QUERIES, K, Workload

PAIRS = 7
STUDENT = 4.317  # Student's t at 6 degrees of freedom, exceeded by chance once in 400
LEAST_NOISE = 0.03  # two builds of one source can differ by this much
ROWS = sized(
    dict.fromkeys(workloads.NAMES, 40_000) | {"walk": 100_000, "astro": 20_000},
    dict.fromkeys(workloads.NAMES, 2000),
)
SAMPLES = sized(400_000, 3000)  # of the ecg recording


class Build:
    """One build of the library, in a process that has imported no other."""

    def __init__(self, package: Path, scratch: Path, full: bool = False) -> None:
        """If `full`, searches get a workload's standard rows and all of its queries."""
        import_build(package)
        self.scratch = Path(tempfile.mkdtemp(dir=scratch))
        self.full = full
        self.loads: dict[tuple[str, int | None], Workload] = {}
        self.indexes: dict[tuple[str, bool], Ours] = {}  # by folder name, and whether threaded

    def workload(self, name: str, rows: int | None = None) -> Workload:
        if rows is None and not self.full:
            rows = ROWS[name]
        if (name, rows) not in self.loads:
            self.loads[name, rows] = workloads.load(name, rows)
        return self.loads[name, rows]

    def index(self, workload: Workload, threaded: bool) -> Ours:
        """Return a handle on the workload's index, which a case's warm-up turn builds."""
        path = self.scratch / workload.path.stem
        if not path.exists():
            writer = Ours(path, sync=False)  # The noise of fsync would hide what the code does.
            writer.open()
            for batch in workloads.pieces(workload.rows, workloads.BATCH):
                writer.add(batch)
            writer.index.flush()
            writer.close()
        if (path.name, threaded) not in self.indexes:
            index = Ours(path, read_only=True) if threaded else Ours(path, sync=False, threads=1)
            index.open()
            self.indexes[path.name, threaded] = index
        return self.indexes[path.name, threaded]

    def search(
        self,
        name: str,
        rows: int | None = None,
        count: int | None = None,
        threaded: bool = False,
        **options: Any,
    ) -> float:
        workload = self.workload(name, rows)
        queries = workload.queries[: count or (QUERIES if self.full else 20)]
        return _timed(self.index(workload, threaded), queries, threaded, **options)

    def search_recording(self) -> float:
        """The first turn, which only warms up, also builds the index."""
        if ("recording", False) not in self.indexes:
            index = OurRecordings(self.scratch / "recording", sync=False, threads=1)
            index.open()
            index.add(workloads.recording("ecg", SAMPLES)[:SAMPLES])
            index.index.flush()
            self.indexes["recording", False] = index
        return _timed(self.indexes["recording", False], workloads.queries("ecg")[:20], False)

    def write(self, rows: int | None, batch: int, flush: bool = False) -> float:
        index = Ours(self.scratch / "written", sync=False)
        batches = list(workloads.pieces(index.source(self.workload("walk"), rows), batch))
        index.open()
        begun = time.perf_counter()
        for some in batches:
            index.add(some)
        if flush:
            index.index.flush()
            index.close()  # This waits for the merges.
        seconds = time.perf_counter() - begun
        index.discard()
        return seconds

    def mix(self, rows: int, rounds: int) -> float:
        """Each round adds a row, replaces a recent and a flushed one, deletes one and searches."""
        index, walk = Ours(self.scratch / "mixed", sync=False, threads=1), self.workload("walk")
        source, rng = index.source(walk, rows + 3 * rounds), np.random.default_rng(0)
        flushed = rng.choice(rows, (rounds, 2), replace=False).tolist()
        recent = (rows + rng.integers(np.arange(rounds) + 1)).tolist()
        index.open()
        index.add(source[:rows])
        index.index.flush()
        begun = time.perf_counter()
        for number, (added, newer, other) in enumerate(workloads.pieces(source[rows:], 3)):
            replaced, deleted = flushed[number]
            index.add(added)
            index.index.add(newer, [recent[number]])
            index.index.add(other, [replaced])
            index.index.delete([deleted])
            index.search(walk.queries[number % len(walk.queries)], K)
        seconds = time.perf_counter() - begun
        if len(index.index) != rows:
            raise RuntimeError(f"the mixed workload left {len(index.index)} rows, not {rows}.")
        index.discard()
        return seconds

    def build_tree(self) -> float:
        tree, begun = OurTree(self.scratch / "tree"), time.perf_counter()
        tree.build(self.workload("astro").path)
        seconds = time.perf_counter() - begun
        tree.discard()
        return seconds

    def close(self) -> None:
        for index in self.indexes.values():
            index.close()
        shutil.rmtree(self.scratch)


def _timed(index: Ours, queries: np.ndarray, threaded: bool, k: int = K, **options: Any) -> float:
    """Unless `threaded`, stay on one core: where threads land is most of the noise."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores if threaded else {max(cores)})
    seconds = index.answer(queries, k, **options)[0]
    os.sched_setaffinity(0, cores)
    return float(seconds.sum())


CASES: dict[str, tuple[Callable[..., float], dict[str, Any]]] = {
    "one query, walk": (Build.search, {"name": "walk"}),
    "one query, ecg": (Build.search, {"name": "ecg"}),
    "one query, astro": (Build.search, {"name": "astro"}),
    "one query, band": (Build.search, {"name": "band"}),
    "one query, seismic": (Build.search, {"name": "seismic"}),
    "one query, broad": (Build.search, {"name": "broad"}),
    "all cores, walk": (Build.search, {"name": "walk", "count": 100, "threaded": True}),
    "all cores, broad": (Build.search, {"name": "broad", "threaded": True}),
    "1,000 rows": (Build.search, {"name": "walk", "rows": 1000, "count": 100, "threaded": True}),
    "20 queries, walk": (Build.search, {"name": "walk", "count": 20, "together": True}),
    "20 queries, astro": (Build.search, {"name": "astro", "count": 20, "together": True}),
    "DTW, ecg": (Build.search, {"name": "ecg", "count": 2, "k": 1, "dtw": 13}),
    "a recording, ecg": (Build.search_recording, {}),
    "adding batches": (Build.write, {"rows": 10_000, "batch": 5000}),
    "adding and flushing": (Build.write, {"rows": None, "batch": workloads.BATCH, "flush": True}),
    "adding single rows": (Build.write, {"rows": 500, "batch": 1}),
    "mixed single rows": (Build.mix, {"rows": sized(10_000, 1000), "rounds": 100}),
    "building a tree": (Build.build_tree, {}),
}


def change(ratios: list[float]) -> tuple[float, float]:
    """From one ratio of times for each pair: the slowdown, and the most that noise explains."""
    logs = [math.log(ratio) for ratio in ratios]
    noise = STUDENT * statistics.stdev(logs) / math.sqrt(len(logs))
    return math.expm1(statistics.mean(logs)), max(LEAST_NOISE, math.expm1(noise))


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.compare", description=__doc__)
    parser.add_argument("base", metavar="BASE", help="the commit to compare with")
    parser.add_argument(
        "--cases", nargs="+", default=[""], metavar="TEXT", help="only cases named with such a text"
    )
    parser.add_argument("--full", action="store_true", help="use the workloads' standard sizes")
    options = parser.parse_args()
    base = options.base
    cases = [case for case in CASES if any(text in case for text in options.cases)]
    if not cases:
        parser.error(f"no case has such a name. The cases are: {'; '.join(CASES)}.")
    packages = list(build_both(base).values())

    pairs = []
    for pair in range(PAIRS):
        print(f"Pair {pair + 1} of {PAIRS}", flush=True)
        pairs.append(_ratios(packages, cases, options.full, flipped=pair % 2 == 1))
    slower = False
    print(f"\n{'case':<20}{'time':>8}{'noise':>8}")
    for case in cases:
        slowdown, noise = change([ratios[case] for ratios in pairs])
        verdict = "SLOWER" if slowdown > noise else "faster" if slowdown < -noise else ""
        print(f"{case:<20}{slowdown:>+8.1%}{noise:>8.1%}  {verdict}".rstrip())
        slower |= slowdown > noise
    print(f"\nThe working tree is {'slower' if slower else 'no slower'} than {base}.")
    return int(slower)


def _ratios(packages: list[Path], cases: list[str], full: bool, flipped: bool) -> dict[str, float]:
    """The working tree's time over the base's, for each case. The first turn only warms up."""
    order, ratios = -1 if flipped else 1, {}
    first, second = packages[::order]
    with Process(Build, first, FOLDER, full) as one, Process(Build, second, FOLDER, full) as two:
        for case in cases:
            function, options = CASES[case]
            for process in (one, two):
                process.call(function, **options)
            turns, deadline = [], time.monotonic() + sized(0.6, 0)
            while len(turns) < 2 or time.monotonic() < deadline:
                turns.append([process.call(function, **options).result for process in (one, two)])
            base, working = np.transpose(turns)[::order]
            # Short turns side by side share whatever else the machine is doing.
            ratios[case] = float(np.median(working / base))
    return ratios


if __name__ == "__main__":
    sys.exit(main())
