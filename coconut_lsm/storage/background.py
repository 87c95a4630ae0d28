"""The kind of thread that flushes, merges or syncs for an open index."""

import threading
from collections.abc import Callable


class BackgroundThread(threading.Thread):
    """A daemon thread that closing an index waits for. It must never close an index itself."""

    def __init__(self, name: str, target: Callable[..., None], *arguments: object) -> None:
        super().__init__(target=target, args=arguments, name=name, daemon=True)
