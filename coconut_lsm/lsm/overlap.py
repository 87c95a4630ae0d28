"""Work that is done on a second thread while the caller does something else."""

import contextlib
import threading
from collections.abc import Callable
from typing import TypeVar

_Result = TypeVar("_Result")


def run_alongside(optional: Callable[[], _Result], main: Callable[[], None]) -> _Result | None:
    """Run `main` on this thread and `optional` on another, and return the result of `optional`.

    `optional` must have no side effects. If it fails, or no thread can be started, the result is
    None, and the caller does that work itself.
    """
    results: list[_Result] = []

    def attempt() -> None:
        with contextlib.suppress(Exception):
            results.append(optional())

    thread = threading.Thread(target=attempt, name="coconut-aside", daemon=True)
    with contextlib.suppress(RuntimeError):
        thread.start()
    try:
        main()
    finally:
        if thread.is_alive():
            thread.join()
    return results[0] if results else None
