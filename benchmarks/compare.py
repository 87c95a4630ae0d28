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
from .workloads import K, Workload

PAIRS = 7
STUDENT = 4.317  # Student's t at 6 degrees of freedom, exceeded by chance once in 400
LEAST_NOISE = 0.03  # two builds of one source can differ by this much
ROWS = sized(
    {"walk": 100_000, "ecg": 40_000, "astro": 20_000, "band": 40_000},
    dict.fromkeys(("walk", "ecg", "astro", "band"), 2000),
)
SAMPLES = sized(400_000, 3000)  # of the ecg recording


class Build:
    """One build of the library, in a process that has imported no other."""

    def __init__(self, package: Path, scratch: Path, loads: dict[str, Workload]) -> None:
        import_build(package)
        self.scratch, self.loads = Path(tempfile.mkdtemp(dir=scratch)), loads
        # No fsync, whose noise would hide what the code does.
        self.indexes = {name: Ours(self.scratch / name, sync=False, threads=1) for name in loads}
        for name, index in self.indexes.items():
            index.open()
            for batch in workloads.pieces(loads[name].rows, workloads.BATCH):
                index.add(batch)
            index.index.flush()
        self.threaded = {name: Ours(self.scratch / name, read_only=True) for name in loads}
        for index in self.threaded.values():
            index.open()

    def search(
        self, name: str, count: int = 20, k: int = K, threaded: bool = False, **options: Any
    ) -> float:
        """By default on one thread and one core: where threads land is most of the noise."""
        index = (self.threaded if threaded else self.indexes)[name]
        cores = os.sched_getaffinity(0)
        os.sched_setaffinity(0, cores if threaded else {max(cores)})
        seconds = index.answer(self.loads[name].queries[:count], k, **options)[0]
        os.sched_setaffinity(0, cores)
        return float(seconds.sum())

    def search_recording(self) -> float:
        """The first turn, which only warms up, also builds the index."""
        if "recording" not in self.indexes:
            index = OurRecordings(self.scratch / "recording", sync=False, threads=1)
            index.open()
            index.add(workloads.recording("ecg", SAMPLES)[:SAMPLES])
            index.index.flush()
            self.indexes["recording"], self.loads["recording"] = index, self.loads["ecg"]
        return self.search("recording")

    def write(self, rows: int, batch: int) -> float:
        index = Ours(self.scratch / "written", sync=False)
        batches = list(workloads.pieces(index.source(self.loads["walk"], rows), batch))
        index.open()
        begun = time.perf_counter()
        for some in batches:
            index.add(some)
        seconds = time.perf_counter() - begun
        index.discard()
        return seconds

    def mix(self, rows: int, rounds: int) -> float:
        """Each round adds a row, replaces a recent and a flushed one, deletes one and searches."""
        index, walk = Ours(self.scratch / "mixed", sync=False, threads=1), self.loads["walk"]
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
        tree.build(self.loads["astro"].path)
        seconds = time.perf_counter() - begun
        tree.discard()
        return seconds

    def close(self) -> None:
        for index in [*self.indexes.values(), *self.threaded.values()]:
            index.close()
        shutil.rmtree(self.scratch)


CASES: dict[str, tuple[Callable[..., float], dict[str, Any]]] = {
    "one query, walk": (Build.search, {"name": "walk"}),
    "one query, ecg": (Build.search, {"name": "ecg"}),
    "one query, astro": (Build.search, {"name": "astro"}),
    "one query, band": (Build.search, {"name": "band"}),
    "all cores, walk": (Build.search, {"name": "walk", "count": 100, "threaded": True}),
    "20 queries, walk": (Build.search, {"name": "walk", "together": True}),
    "20 queries, astro": (Build.search, {"name": "astro", "together": True}),
    "DTW, ecg": (Build.search, {"name": "ecg", "count": 2, "k": 1, "dtw": 13}),
    "a recording, ecg": (Build.search_recording, {}),
    "adding batches": (Build.write, {"rows": 10_000, "batch": 5000}),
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
    base = parser.parse_args().base
    packages = list(build_both(base).values())

    loads = {name: workloads.load(name, ROWS[name]) for name in ROWS}
    pairs = []
    for pair in range(PAIRS):
        print(f"Pair {pair + 1} of {PAIRS}", flush=True)
        pairs.append(_ratios(packages, loads, flipped=pair % 2 == 1))
    slower = False
    print(f"\n{'case':<20}{'time':>8}{'noise':>8}")
    for case in CASES:
        slowdown, noise = change([ratios[case] for ratios in pairs])
        verdict = "SLOWER" if slowdown > noise else "faster" if slowdown < -noise else ""
        print(f"{case:<20}{slowdown:>+8.1%}{noise:>8.1%}  {verdict}".rstrip())
        slower |= slowdown > noise
    print(f"\nThe working tree is {'slower' if slower else 'no slower'} than {base}.")
    return int(slower)


def _ratios(packages: list[Path], loads: dict[str, Workload], flipped: bool) -> dict[str, float]:
    """The working tree's time over the base's, for each case. The first turn only warms up."""
    order, ratios = -1 if flipped else 1, {}
    first, second = packages[::order]
    with Process(Build, first, FOLDER, loads) as one, Process(Build, second, FOLDER, loads) as two:
        for case, (function, options) in CASES.items():
            turns, deadline = [], time.monotonic() + sized(0.6, 0)
            while len(turns) < 3 or time.monotonic() < deadline:
                turns.append([process.call(function, **options).result for process in (one, two)])
            base, working = np.transpose(turns[1:])[::order]
            # Short turns side by side share whatever else the machine is doing.
            ratios[case] = float(np.median(working / base))
    return ratios


if __name__ == "__main__":
    sys.exit(main())
