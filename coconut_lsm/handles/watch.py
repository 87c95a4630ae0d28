"""Watch: a standing query. It keeps a cursor, and searches what lies beyond it when polled."""

from __future__ import annotations

import abc
import contextlib
import math
import os
import queue
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

from .. import inputs
from ..errors import InputError
from ..lsm.cursor import Cursor
from ..lsm.history import State
from .arrivals import Arrivals, Step
from .base import IndexHandle

MOST_MATCHES = 1 << 18  # at which a poll leaves the rest of a backlog to the next
_ALLOWANCE = 2048  # bytes of `memory` for each match; a poll uses about an eighth of that
_FEW_MATCHES = 1024
_Watch = TypeVar("_Watch")


class BaseWatch(abc.ABC):
    """What the watch of an index and that of a service have in common."""

    _closed = False

    @abc.abstractmethod
    def close(self) -> None: ...

    @abc.abstractmethod
    def _wait(self, deadline: float) -> tuple[Any, bool]:
        """What a poll returns, and whether it holds a match."""

    def _poll(self, timeout: Any) -> Any:
        seconds = math.inf if timeout is None else inputs.real("timeout", timeout)
        if self._closed:
            raise InputError("this watch is closed. Start another from its cursor.")
        return self._wait(time.monotonic() + seconds)[0]

    def __iter__(self) -> Iterator[Any]:
        while not self._closed:
            hits, matched = self._wait(math.inf)
            if matched:
                yield hits

    def __enter__(self: _Watch) -> _Watch:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> Any:
        raise TypeError("a watch cannot be pickled. Keep its cursor, and start another from that.")


class Watch(BaseWatch):
    """Patterns that are matched against data as it arrives. From the `watch` of an open index.

    Each match is reported once, when it is as durable as the handle promises. Nothing is queued:
    a poll searches the index from its cursor on. So a slow consumer costs the writer nothing, and
    misses only what is deleted, replaced or expired before it polls.

    `for found in watch` waits, and yields each poll that found something, until the watch is
    closed. A `with` block closes it. It may be shared between threads.
    """

    def __init__(
        self, index: object = None, arrivals: object = None, cursor: object = None, /
    ) -> None:
        """Not for direct use: the docstring of the class names what makes one."""
        if not isinstance(index, IndexHandle) or not isinstance(arrivals, Arrivals):
            raise TypeError("Watch cannot be called directly. Use the watch() of an open index.")
        self._index, self._engine, self._arrivals = index, index._engine, arrivals
        saved, state = None if cursor is None else Cursor.parsed(cursor), self._engine.durable()
        self._cursor = saved or arrivals.now(state)
        self._cursor.require_within(state.history, self._engine.folder.path)
        self._behind = True  # whether the cursor may have stopped inside the writes it has seen
        self._blank = replace(state.view, runs=(), cache={})  # for no hits; it pins no files
        self._most_matches = min(MOST_MATCHES, max(_FEW_MATCHES, self._engine.memory // _ALLOWANCE))
        self._most_seconds = math.inf  # after which a poll returns between steps
        self._unfinished: State | None = None  # what such a poll, with no match, was searching
        self._turns: dict[int, threading.RLock] = {}
        self._waiting = set[Callable[[], object]]()

    @property
    def cursor(self) -> str:
        """Text from which a later watch goes on, after all that the polls so far have returned.

        It marks a place in the index, whatever the patterns. It can be read after `close`.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> saved = index.watch([1, 2, 3, 4], radius=0.1).cursor
            >>> ids = index.add([2, 4, 6, 8])
            >>> index.watch([1, 2, 3, 4], radius=0.1, cursor=saved).poll().ids.tolist()
            [0]
        """
        return self._cursor.text()

    def poll(self, timeout: float | None = 0) -> Any:
        """Give the matches that have arrived since the last poll.

        A backlog of more than about 250,000 matches, or fewer with a small `memory`, comes over
        several polls. On a read-only handle, a poll refreshes that handle.

        Args:
            timeout: the seconds to wait for a match if there is none yet, or None for no limit.

        Returns:
            As `search_within`: `Hits` for one pattern, or a list with `Hits` for each of several.
            They are empty if the time ran out, or if the watch was closed meanwhile.

        Raises:
            InputError: the watch or its index is closed, or another index has taken the path.
            StorageError: the disk failed to make new data durable. After any error, the cursor is
                where it was.

        Example:
            >>> index = coconut_lsm.open(None, length=4)
            >>> watch = index.watch([[1, 2, 3, 4], [4, 3, 2, 1]], correlation=0.9)
            >>> ids = index.add([[9, 6, 3, 1], [0, 1, 0, 1]])
            >>> [hits.ids.tolist() for hits in watch.poll(timeout=5)]
            [[], [0]]
        """
        return self._poll(timeout)

    def close(self) -> None:
        """End the watch, and any wait in `poll` or in a loop over it. Harmless to repeat.

        Another thread or a signal handler may call it.

        Example:
            >>> watch = coconut_lsm.open(None, length=4).watch([1, 2, 3, 4], radius=1)
            >>> watch.close()
            >>> list(watch)
            []
        """
        self._closed, self._unfinished = True, None
        for wake in list(self._waiting):
            wake()

    def __repr__(self) -> str:
        count = len(self._arrivals.question.queries)
        return f"<Watch of {self._engine.folder.path!r}, {count:,} pattern{'s' * (count > 1)}>"

    @contextlib.contextmanager
    def _waking(self, wake: Callable[[], object]) -> Iterator[float]:
        """As `Engine.waking`, and closing the watch calls `wake` too."""
        try:
            self._waiting.add(wake)
            with self._engine.waking(wake) as seconds:
                yield seconds
        finally:
            self._waiting.discard(wake)

    def _turn(self) -> threading.RLock:
        """Each process has its own lock, since a fork may come while a thread is polling."""
        self._engine.refuse_reentry()
        lock = self._turns.setdefault(os.getpid(), threading.RLock())
        if lock._is_owned():  # type: ignore[attr-defined]
            raise InputError(
                "this thread is in the middle of a poll, so a signal handler cannot poll the same "
                "watch. Set a flag in the handler and act on it outside."
            )
        return lock

    def _wait(self, deadline: float) -> tuple[Any, bool]:
        # Unlike an Event, this can be woken by a signal handler that interrupts the wait.
        woken, steps = queue.SimpleQueue[None](), list[Step]()
        while not self._closed:
            turn, hits, before = self._turn(), None, self._cursor
            try:
                with self._waking(lambda: woken.put(None)) as seconds:
                    with turn:
                        before = self._cursor
                        hits, steps = self._search()
                        if steps:
                            self._cursor, self._behind = steps[-1].cursor, not steps[-1].last
                    if hits is not None:
                        return hits, True
                    if self._closed or (left := deadline - time.monotonic()) <= 0:
                        break
                    with contextlib.suppress(queue.Empty):
                        woken.get(timeout=min(left, seconds))
            except BaseException:  # Ctrl-C on the way out must not take the hits with it
                if hits is not None:
                    with turn:
                        if self._cursor is steps[-1].cursor:
                            self._cursor, self._behind = before, True
                raise
        arrivals = self._arrivals
        return self._index._within(self._blank, arrivals.joined(steps), arrivals.question), False

    def _search(self) -> tuple[Any, list[Step]]:
        """What has arrived beyond the cursor. The hits are None if nothing in it matches."""
        state, cursor, arrivals = self._engine.durable(), self._cursor, self._arrivals
        cursor.require_within(state.history, self._engine.folder.path)
        # Going on in the same state, the search ends even if the writer is the faster.
        state, self._unfinished = self._unfinished or state, None
        deadline = time.monotonic() + self._most_seconds
        behind = self._behind or cursor.sequence < state.history.next_sequence
        steps, matches = list[Step](), 0
        while behind and matches < self._most_matches and not self._closed:
            if steps and time.monotonic() >= deadline:
                self._unfinished = None if matches else state
                break
            steps.append(
                step := arrivals.step(state, cursor, self._most_matches, self._most_seconds)
            )
            cursor, behind, matches = step.cursor, not step.last, matches + len(step.found)
        self._blank = replace(state.view, runs=(), cache={}) if steps else self._blank
        hits = None
        if matches:
            hits = self._index._within(state.view, arrivals.joined(steps), arrivals.question)
        return hits, steps
