"""Watch: a standing query. It keeps a cursor, and searches what lies beyond it when polled."""

from __future__ import annotations

import abc
import contextlib
import math
import os
import queue
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from .. import inputs
from ..errors import InputError
from ..lsm.cursor import Cursor
from ..lsm.history import State
from ..lsm.locking import TrackedLock, Waiters
from ..search.view import View
from .arrivals import Arrivals, Step
from .base import IndexHandle

# A poll stops at a number of matches between these two, and leaves the rest to the next poll.
_LEAST_MATCH_LIMIT = 1024
_GREATEST_MATCH_LIMIT = 1 << 18
_MEMORY_PER_MATCH = 2048  # bytes of the `memory` option; a poll uses about an eighth of that
_Watch = TypeVar("_Watch")


class BaseWatch(abc.ABC):
    """What the watch of an index and that of a service have in common."""

    _closed = False

    @abc.abstractmethod
    def close(self) -> None: ...

    @abc.abstractmethod
    def _wait(self, deadline: float) -> tuple[Any, bool]:
        """Wait for matches. Return the result of the poll, and whether it holds a match."""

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


@dataclass
class _Attempt:
    """One search for new matches. It is filled in as it goes, so that Ctrl-C can be undone."""

    cursor_before: Cursor
    steps: list[Step] = field(default_factory=list)
    hits: Any = None  # None if nothing matched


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
        self._index = index
        self._engine = index._engine
        self._arrivals = arrivals
        saved = None if cursor is None else Cursor.parsed(cursor)
        state = self._engine.durable_state()
        self._cursor = saved or arrivals.now(state)
        self._cursor.require_within(state.history, self._engine.folder.path)
        self._has_backlog = True  # whether the cursor may have stopped partway through a write
        self._empty_view = _without_runs(state)
        affordable = self._engine.options.memory // _MEMORY_PER_MATCH
        self._most_matches = min(_GREATEST_MATCH_LIMIT, max(_LEAST_MATCH_LIMIT, affordable))
        self._most_seconds = math.inf  # After this long, a poll returns between two steps.
        self._unfinished: State | None = None  # what such a poll was searching, if nothing matched
        self._poll_locks: dict[int, TrackedLock] = {}  # by process id
        self._waiters = Waiters()  # notified when the watch is closed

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
        self._closed = True
        self._unfinished = None
        self._waiters.notify()

    def __repr__(self) -> str:
        count = len(self._arrivals.search.queries)
        noun = "patterns" if count > 1 else "pattern"
        return f"<Watch of {self._engine.folder.path!r}, {count:,} {noun}>"

    @contextlib.contextmanager
    def _waking(self, wake: Callable[[], object]) -> Iterator[float]:
        """Have the next write, or closing the watch or its index, call `wake`.

        Yields the number of seconds after which the caller should look for new data anyway.
        """
        with self._waiters.calling(wake), self._engine.calling_after_write(wake) as seconds:
            yield seconds

    def _poll_lock(self) -> TrackedLock:
        """Give this process's lock. A fork may come while a thread holds that of the parent."""
        self._engine.require_not_reentered()
        lock = self._poll_locks.setdefault(os.getpid(), TrackedLock())
        if lock.used_by_this_thread():
            raise InputError(
                "this thread is in the middle of a poll, so a signal handler cannot poll the same "
                "watch. Set a flag in the handler and act on it outside."
            )
        return lock

    def _wait(self, deadline: float) -> tuple[Any, bool]:
        # Unlike an Event, this queue can be woken by a signal handler that interrupts the wait.
        woken = queue.SimpleQueue[None]()
        attempt = _Attempt(self._cursor)
        while not self._closed:
            lock = self._poll_lock()
            attempt = _Attempt(self._cursor)
            try:
                with self._waking(lambda: woken.put(None)) as seconds:
                    lock.run(self._advance, attempt)
                    if attempt.hits is not None:
                        return attempt.hits, True
                    remaining = deadline - time.monotonic()
                    if self._closed or remaining <= 0:
                        break
                    with contextlib.suppress(queue.Empty):
                        woken.get(timeout=min(remaining, seconds))
            except BaseException:
                if attempt.hits is not None:  # After Ctrl-C, the next poll must find them again.
                    lock.run(self._rewind, attempt)
                raise
        return self._hits(self._empty_view, attempt.steps), False

    def _advance(self, attempt: _Attempt) -> None:
        """Search what has arrived beyond the cursor, and then move the cursor past it."""
        attempt.cursor_before = self._cursor
        state = self._engine.durable_state()
        self._cursor.require_within(state.history, self._engine.folder.path)
        # Staying with the state of an unfinished poll lets the search end, however fast the writer.
        state = self._unfinished or state
        self._unfinished = None
        attempt.steps = self._search_steps(state)
        if attempt.steps:
            self._empty_view = _without_runs(state)
            if any(len(step.found) for step in attempt.steps):
                attempt.hits = self._hits(state.view, attempt.steps)
            last_step = attempt.steps[-1]
            self._cursor, self._has_backlog = last_step.cursor, not last_step.last

    def _rewind(self, attempt: _Attempt) -> None:
        """Move the cursor back, unless another poll has moved it further."""
        if self._cursor is attempt.steps[-1].cursor:
            self._cursor, self._has_backlog = attempt.cursor_before, True

    def _search_steps(self, state: State) -> list[Step]:
        """Search from the cursor to the end of `state`, or to the limit on matches or on time."""
        cursor = self._cursor
        deadline = time.monotonic() + self._most_seconds
        has_more = self._has_backlog or cursor.sequence < state.history.next_sequence
        steps: list[Step] = []
        matches = 0
        while has_more and matches < self._most_matches and not self._closed:
            if steps and time.monotonic() >= deadline:
                self._unfinished = None if matches else state
                break
            step = self._arrivals.step(state, cursor, self._most_matches, self._most_seconds)
            steps.append(step)
            cursor = step.cursor
            has_more = not step.last
            matches += len(step.found)
        return steps

    def _hits(self, view: View, steps: list[Step]) -> Any:
        return self._index._hits_per_query(
            view, self._arrivals.search, self._arrivals.joined(steps)
        )


def _without_runs(state: State) -> View:
    """Make a view that can describe an empty result, and keeps no file in use."""
    return replace(state.view, runs=(), cache={})
