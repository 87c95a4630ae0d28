"""Wait for a core that runs at its full speed.

A core can run 1.4 times slower for many seconds, for example while a virtual machine's host gives
its twin hardware thread to someone else. Even the fastest round of a short test is then slow. A
probe that does not use the library tells those periods from a real slowdown.
"""

import os
import time
import timeit

import numpy as np

_TOLERANCE = 1.1  # A core is quiet if the probe takes at most this many times its best time.
_PROBES_PER_LOOK = 30


class QuietCores:
    def __init__(self, best_seconds: float, patience: float) -> None:
        """`best_seconds` is the probe's best time so far. All waits share `patience` seconds."""
        self.best_seconds = best_seconds
        self.best_of_this_run = np.inf
        self.ever_quiet = False
        self._patience = patience
        self._cores = os.sched_getaffinity(0)
        self._values = np.random.default_rng(0).random(1 << 19, np.float32)

    def watch(self, seconds: float) -> None:
        """Probe the cores for a while, to learn their full speed."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            for core in self._cores:
                self._look_at(core)
        self.unpin()

    def pin(self) -> bool:
        """Move this thread to a quiet core, and return whether one was found in time."""
        while True:
            begun = time.monotonic()
            for core in self._cores:
                if self._look_at(core) <= _TOLERANCE * self.best_seconds:
                    self.ever_quiet = True
                    return True
            self._patience -= time.monotonic() - begun
            if self._patience <= 0:
                self.unpin()
                return False

    def unpin(self) -> None:
        os.sched_setaffinity(0, self._cores)

    def _look_at(self, core: int) -> float:
        os.sched_setaffinity(0, {core})
        seconds = min(timeit.repeat(self._probe, number=1, repeat=_PROBES_PER_LOOK))
        self.best_of_this_run = min(self.best_of_this_run, seconds)
        self.best_seconds = min(self.best_seconds, seconds)
        return seconds

    def _probe(self) -> None:
        """Use the interpreter, the vector units and the processor's caches, as a search does."""
        sum(number * number for number in range(1000))
        np.sort(self._values[:16_000])
        self._values.max()
