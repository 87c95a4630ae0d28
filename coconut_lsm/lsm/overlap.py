"""Work that is done on a second thread while the caller does something else."""

import contextlib
import threading
from collections.abc import Callable
from typing import TypeVar

_T = TypeVar("_T")


def alongside(extra: Callable[[], _T], main: Callable[[], None]) -> _T | None:
    """Run both, and return what `extra` made. It must change nothing.

    None means that it failed or found no thread, and is left for the caller to do.
    """
    made: list[_T] = []

    def attempt() -> None:
        with contextlib.suppress(Exception):
            made.append(extra())

    thread = threading.Thread(target=attempt, name="coconut-aside", daemon=True)
    with contextlib.suppress(RuntimeError):
        thread.start()
    try:
        main()
    finally:
        if thread.is_alive():
            thread.join()
    return made[0] if made else None
