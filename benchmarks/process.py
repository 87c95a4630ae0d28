"""One contender in a process of its own, with the clock running inside that process."""

import multiprocessing
import os
import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import sized

# A fresh interpreter for each contender. The tiny suite would spend most of its time on that.
_CONTEXT = multiprocessing.get_context(sized("spawn", "forkserver"))
_CONTEXT.set_forkserver_preload(["numpy", "numpy.random", "pytest"])

_held: Any = None  # in the child: the contender


@dataclass(frozen=True)
class Call:
    seconds: float
    result: Any
    peak_bytes: int = 0


class Process:
    """Holds `make(*args, **options)`, which `call` passes to each function as its first argument.

    A contender's `close`, if it has one, runs when the process is closed.
    """

    def __init__(
        self,
        make: Callable[..., Any],
        *args: Any,
        env: dict[str, str] | None = None,
        **options: Any,
    ) -> None:
        for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # they would hold the peers back
            os.environ.pop(name, None)
        self._pool = ProcessPoolExecutor(1, _CONTEXT)
        self._open = True
        try:
            self._pid = self._pool.submit(_start, env or {}, make, args, options).result()
        except BaseException:
            self._pool.shutdown()
            raise

    def call(self, function: Callable[..., Any], *args: Any, **options: Any) -> Call:
        return self._pool.submit(_timed, function, args, options).result()

    def watch(self, function: Callable[..., Any], *args: Any, **options: Any) -> Call:
        """As `call`, with the peak of the process's anonymous memory, sampled every 5 ms."""
        future, peak = self._pool.submit(_timed, function, args, options), 0
        while True:
            status = Path(f"/proc/{self._pid}/status").read_text()
            if found := re.search(r"RssAnon:\s+(\d+) kB", status):
                peak = max(peak, int(found[1]) * 1024)
            if wait([future], 0.005).done:
                break
        call = future.result()
        return Call(call.seconds, call.result, peak)

    def close(self) -> None:
        if self._open:
            self._open = False
            with self._pool:
                self._pool.submit(_stop).result()

    def __enter__(self) -> "Process":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def wait_until_quiet(span: float, patience: float) -> None:
    """Return once this process's threads have used next to no CPU for `span` seconds."""
    deadline = time.monotonic() + patience
    while time.monotonic() < deadline:
        before = time.process_time()
        time.sleep(span)
        if time.process_time() - before < span / 10:
            return


def io_bytes(counter: str) -> int:
    """A counter of this process: "wchar" is bytes written, "read_bytes" bytes fetched from disk."""
    lines = Path("/proc/self/io").read_text().splitlines()
    return int(dict(line.split(": ") for line in lines)[counter])


def _start(env: dict[str, str], make: Callable[..., Any], args: Any, options: Any) -> int:
    global _held
    threading.Thread(target=_end_with_parent, daemon=True).start()
    os.environ.update(env)
    _held = make(*args, **options)
    return os.getpid()


def _end_with_parent() -> None:
    """A killed run must not leave gigabytes of peers behind."""
    multiprocessing.parent_process().join()
    os._exit(1)


def _timed(function: Callable[..., Any], args: Any, options: Any) -> Call:
    start = time.perf_counter()
    result = function(_held, *args, **options)
    seconds = time.perf_counter() - start
    # BLAS and OpenMP threads spin after their work, and would take a core from the next contender.
    wait_until_quiet(0.01, sized(0.5, 0))
    return Call(seconds, result)


def _stop() -> None:
    if hasattr(_held, "close"):
        _held.close()
