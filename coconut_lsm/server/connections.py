"""Connections that say nothing must not use up the descriptors that the index needs to write."""

import asyncio
import contextlib
import resource
from typing import Any

from uvicorn.protocols.http.h11_impl import H11Protocol

from . import limits


def options() -> dict[str, Any]:
    """For uvicorn.Config. The process gets as many descriptors as it may have, up to its need."""
    allowed, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    need = 8 * limits.CONNECTIONS
    if 0 <= allowed < need:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (min(need, hard) if hard >= 0 else need, hard)
            )
        allowed = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    # asyncio accepts a whole backlog at a time, a few turns before any of it can be refused.
    most = min(need, allowed if allowed >= 0 else need) // 8

    class Bounded(H11Protocol):
        def connection_made(self, transport: Any) -> None:
            super().connection_made(transport)
            self._watch: asyncio.TimerHandle | None = None
            if len(self.connections) > most:
                transport.abort()
            else:
                self._close_if_idle(object())

        def connection_lost(self, exc: Exception | None) -> None:
            if self._watch:
                self._watch.cancel()
            super().connection_lost(exc)

        def _close_if_idle(self, last_answered: object) -> None:
            busy = self.cycle is not None and not self.cycle.response_complete
            if not busy and self.cycle is last_answered:
                self.transport.abort()
            else:
                answered = object() if busy else self.cycle
                self._watch = self.loop.call_later(
                    limits.IDLE_SECONDS, self._close_if_idle, answered
                )

    return {"http": Bounded, "backlog": most, "timeout_keep_alive": limits.IDLE_SECONDS}
