"""Private: the HTTP service behind `coconut-lsm serve`. Its routes are public; its code is not."""

import importlib.util
import os

_EXTRA = ("fastapi", "uvicorn", "prometheus_client", "uvloop", "httptools", "orjson")


def serve(
    path: str | os.PathLike[str],
    *,
    length: int | str | None = None,
    host: str = "127.0.0.1",
    port: int = 8000,
    recordings: bool = False,
    channels: int | None = None,
    keep: str | None = None,
    backups: str | os.PathLike[str] | None = None,
) -> None:
    """Serve the index at `path` until SIGTERM or Ctrl-C."""
    if missing := [name for name in _EXTRA if importlib.util.find_spec(name) is None]:
        raise ImportError(
            f'the service needs {", ".join(missing)}. In the clone: pip install ".[server]"'
        )
    from .process import Wanted, run

    run(path, Wanted(length, channels, recordings), host, port, keep, backups)
