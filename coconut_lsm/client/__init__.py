"""Private: the handles that `connect` returns. Their methods are public; their code is not."""

from __future__ import annotations

import importlib.util
from typing import Any


def connect(
    url: str, token: str | None = None, *, timeout: float | None = 300, patience: float = 30
) -> Any:
    """Connect to a running `coconut-lsm serve`. It needs the extra `client`.

    Arrays travel in binary. A write that is over a limit of the service is checked whole, and then
    sent in parts. Each part is atomic, but the write is not: if a later part fails, the error says
    how much was stored. A read that is sent in parts may see writes between them.

    A request that the service is too busy for is sent again after its `Retry-After`. One whose
    connection breaks is sent again only if that is safe: a read, a watch, an `add` with `ids`, or
    an append with `start`.

    Args:
        url: such as "http://localhost:8000".
        token: the service's `COCONUT_TOKEN`, if it has one.
        timeout: the seconds to wait for a reply, or None for no limit. `flush`, `compact`, `verify`
            and `backup` have none.
        patience: the seconds for which a request is tried again, while the service is busy or down.
            `connect` itself tries once, so that a mistyped URL fails at once.

    Returns:
        A handle with the methods, results and errors of `Index` or `RecordingIndex`, as the service
        holds series or recordings. It has no `snapshot` and does no mining, its hits cannot be
        plotted, and its `backup` takes a name in place of a path. Threads may share it.

    Raises:
        ConnectionError: the service cannot be reached, here or in any method. It is a
            `CoconutError` too, and says whether a write may have been stored.
        InputError: the URL is not that of the service, or the token is wrong.

    Example:
        >>> with coconut_lsm.connect("http://localhost:8000") as index:  # doctest: +SKIP
        ...     ids = index.add([[1, 2, 3, 4], [4, 3, 2, 1]], labels=["up", "down"])
        ...     index.search([40, 30, 20, 10]).labels.tolist()
        ['down']
    """
    if importlib.util.find_spec("httpx") is None:
        raise ImportError('connect needs httpx. In the clone: pip install ".[client]"')
    from .link import Link
    from .recordings import RemoteRecordings
    from .series import RemoteIndex

    link = Link(url, token, timeout, patience)
    if link.description["kind"] == "series":
        return RemoteIndex(link)
    return RemoteRecordings(link)
