"""Where a test writes down what it measured."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np


class Replay:
    """pytest-benchmark's clock. It plays back times that were taken in contenders' processes."""

    now = 0.0

    @classmethod
    def read(cls) -> float:
        return cls.now


class Sheet:
    def __init__(self, benchmark: Any) -> None:
        self._benchmark, self._unused = benchmark, copy.copy(benchmark)
        self._lines = 0
        self.info = benchmark.extra_info
        self.info.update(figures=[], skipped=[])

    def figure(self, measure: str, value: float, unit: str, target: str | None = None) -> None:
        self.info["figures"].append(
            {"measure": measure, "value": float(value), "unit": unit, "target": target}
        )

    def line(self, group: str, contender: str, seconds: Iterable[float]) -> None:
        """Add a line to pytest-benchmark's table. Its fixture holds one, so the rest are copies."""
        line = copy.copy(self._unused) if self._lines else self._benchmark
        line.group = group
        line.name = contender
        # Saved runs are matched by this name, and one test may time a contender in several groups.
        line.fullname = f"{line.fullname}::{group}::{contender}"
        self._lines += 1
        samples = list(seconds)
        left = iter(samples)

        def play() -> None:
            Replay.now += next(left)

        Replay.now = 0.0
        line.pedantic(play, rounds=len(samples))

    def seconds(self, group: str, contender: str, samples: list[float]) -> float:
        """Record the rounds of one long job, and return their median."""
        self.line(group, contender, samples)
        median = float(np.median(samples))
        self.figure(f"{group}: {contender}", median, "s")
        return median

    def has(self, peer: Any) -> bool:
        """Whether a peer can run here. If not, the reason goes into the results."""
        if reason := peer.missing():
            self.info["skipped"].append(f"{peer.title}: {reason}")
        return not reason
