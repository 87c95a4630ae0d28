"""Private: the HTTP service behind `coconut-lsm serve`. Its routes are public; its code is not."""

import importlib.util
import os

_DEPENDENCIES = ("fastapi", "uvicorn", "prometheus_client", "uvloop", "httptools", "orjson")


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
    missing = [name for name in _DEPENDENCIES if importlib.util.find_spec(name) is None]
    if missing:
        raise ImportError(
            f'the service needs {", ".join(missing)}. In the clone: pip install ".[server]"'
        )
    from .process import IndexOptions, run

    options = IndexOptions(length, channels, recordings)
    run(path, options, host=host, port=port, keep=keep, backups=backups)
