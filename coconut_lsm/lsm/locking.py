"""Locks and waits that stay correct under Ctrl-C and signal handlers.

Python runs a signal handler on the main thread, between any two calls. The handler may use the
index, or raise KeyboardInterrupt. A context manager that is written in Python can be interrupted
before it releases anything, so the lock here takes a function to run.
"""

import contextlib
import math
import queue
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from ..errors import InputError

_Result = TypeVar("_Result")


class ReentryError(InputError):
    """A signal handler used an index while its thread was changing that index."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "this thread is in the middle of changing the index, so a signal handler cannot "
            "use it. Set a flag in the handler and act on it outside, or use another thread."
        )


class TrackedLock:
    """A reentrant lock that knows which threads hold it or are waiting for it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self.threads: set[int] = set()

    def used_by_this_thread(self) -> bool:
        return threading.get_ident() in self.threads

    def run(self, function: Callable[..., _Result], *arguments: Any) -> _Result:
        """Call a function while holding the lock."""
        thread = threading.get_ident()
        if thread in self.threads:
            with self._lock:
                return function(*arguments)
        try:
            self.threads.add(thread)
            with self._lock:
                return function(*arguments)
        finally:
            self.threads.discard(thread)

    def acquire_before_fork(self) -> None:
        self._lock.acquire()

    def release_after_fork(self, in_child: bool) -> None:
        if in_child:  # The other threads are gone, and new ones may get their identifiers.
            self.threads &= {threading.get_ident()}
        self._lock.release()


class Waiters:
    """The threads and coroutines that wait for some state to change.

    Whoever changes the state calls `notify` afterwards. Unlike a condition variable, this needs no
    lock, so it may be notified under any lock and from a signal handler.
    """

    def __init__(self) -> None:
        self.callbacks: dict[object, Callable[[], object]] = {}

    def notify(self) -> None:
        """Call each waiter's callback, and forget it. After Ctrl-C, this is harmless to repeat."""
        for key, callback in self.callbacks.copy().items():
            callback()
            self.callbacks.pop(key, None)

    @contextlib.contextmanager
    def calling(self, callback: Callable[[], object]) -> Iterator[None]:
        """Have the first notification during the `with` block call `callback`."""
        key = object()
        try:
            self.callbacks[key] = callback
            yield
        finally:
            self.callbacks.pop(key, None)

    def wait_until(self, done: Callable[[], object], timeout: float = math.inf) -> None:
        """Block until `done()` is true, or for `timeout` seconds."""
        deadline = time.monotonic() + timeout
        woken = queue.SimpleQueue[None]()
        while True:
            # The callback is in place before the test, so no change can fall between the two.
            with self.calling(lambda: woken.put(None)):
                remaining = deadline - time.monotonic()
                if done() or remaining <= 0:
                    return
                with contextlib.suppress(queue.Empty):
                    woken.get(timeout=None if remaining == math.inf else remaining)
