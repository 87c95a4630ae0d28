"""The lifecycle of a writer: whether it is open, closing or closed, and whether it has failed."""

import enum
from collections.abc import Callable
from typing import NoReturn

from ..errors import CoconutError, InputError
from ..storage.folder import storage_error
from .locking import ReentryError, Waiters

# These come from a signal handler. They say nothing about the health of the index.
_INTERRUPTIONS = (KeyboardInterrupt, SystemExit, ReentryError)
_ADVICE = (
    "This handle still answers searches, but takes no more writes. Remove the cause and "
    "open the index again: every acknowledged write is there."
)


class Phase(enum.Enum):
    OPEN = enum.auto()
    CLOSING = enum.auto()  # New writes are refused, while the last flush and merges finish.
    CLOSED = enum.auto()  # The threads have ended, and the folder is unlocked.


def closed_error(path: str) -> InputError:
    return InputError(f"{path} is closed. Open it again.")


class Lifecycle:
    """The one owner of a writer's phase and failure.

    The first error of any write, flush or merge is the failure. It ends all writing, because the
    files may no longer match what is in memory. Every later write raises it.
    """

    def __init__(self, path: str, waiters: Waiters) -> None:
        """`waiters` are notified of a failure, so that nobody waits for work that has stopped."""
        self._path = path
        self._waiters = waiters
        self.phase = Phase.OPEN
        self.failure: BaseException | None = None
        self.failure_was_reported = False  # Once a caller has seen it, `close` stays silent.
        self.accepts_writes = True

    def begin_closing(self) -> None:
        self.accepts_writes = False
        self.phase = Phase.CLOSING

    def finish_closing(self) -> None:
        self.phase = Phase.CLOSED

    def fail(self, error: BaseException, *, reported: bool = False) -> None:
        """End all writing. `reported` means that the caller is about to see this error."""
        self.failure = self.failure or error
        self.accepts_writes = False
        if reported:
            self.failure_was_reported = True
        self._waiters.notify()

    def fail_and_raise(self, error: OSError) -> NoReturn:
        self.fail(error)
        self._raise_failure(self.failure or error)

    def run_io(self, operation: Callable[..., None], *arguments: int) -> None:
        """Run an operation on files. If the disk refuses it, end all writing and raise."""
        try:
            operation(*arguments)
        except OSError as error:
            self.fail_and_raise(error)

    def finish_or_fail(self, error: BaseException, finish: Callable[[], None]) -> None:
        """Deal with an error that stopped a change halfway. The caller then raises the error.

        After Ctrl-C, `finish` completes the change. Any other error, or a second Ctrl-C, ends all
        writing.
        """
        if not isinstance(error, _INTERRUPTIONS):
            self.fail(error, reported=True)
            return
        try:
            finish()
        except BaseException as second_error:
            self.fail(second_error)
            raise

    def require_writable(self) -> None:
        if not self.accepts_writes:
            self.raise_if_failed()  # `fail` stores the failure before it clears `accepts_writes`.
            raise closed_error(self._path)

    def raise_if_failed(self) -> None:
        """Raise the failure for a user's call, as an error of the library that gives advice."""
        if self.failure:
            self._raise_failure(self.failure)

    def stop_if_failed(self) -> None:
        """Raise the failure as it is, to abandon internal work. This does not report it."""
        if self.failure:
            raise self.failure

    def _raise_failure(self, error: BaseException) -> NoReturn:
        self.failure_was_reported = True
        if isinstance(error, CoconutError):
            raise error
        if isinstance(error, OSError):
            raise storage_error(self._path, error, _ADVICE) from error
        raise CoconutError(f"a write to {self._path} stopped on {error!r}. {_ADVICE}") from error
