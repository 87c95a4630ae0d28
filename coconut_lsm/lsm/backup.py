"""A checked copy of an open index."""

import os
from typing import Any

from ..storage import manifest
from ..storage.folder import Folder, clear_errors, staged, write_file
from ..storage.run import Run
from ..storage.verify import verify_log, verify_run
from .version import Version

_COPY_BYTES = 8 << 20


def backup(version: Version, path: str) -> None:
    """Copy from the maps, which outlive any file that a merge removes meanwhile."""
    with version.lock:
        runs, logs, describe = version.stored_runs(), list(version.logs()), version.manifest()
    content, summarizer = describe(), version.summarizer
    # The active log grows without the lock, so its size is read once: for the manifest's entry.
    sizes = {entry.name: entry.size for entry in content.logs}
    with clear_errors(path), staged(path) as folder:
        for live in runs:
            verify_run(
                Run.over(
                    live.run.data, live.run.path, live.run.description, live.run.stores, summarizer
                )
            )
            write_file(_beside(folder, live.run.path), _pieces(live.run.data))
        for log in logs:
            size = sizes.get(os.path.basename(log.path), log.size)
            if os.path.basename(log.path) in sizes:  # the others were checked with their runs
                verify_log(log.prefix(size), summarizer)
            pieces = (piece for part in log.sealed_copy(size) for piece in _pieces(part))
            write_file(_beside(folder, log.path), pieces)
        folder.number_from(1)
        manifest.commit(folder, content)


def _beside(folder: Folder, path: str) -> str:
    return folder.file(os.path.basename(path))


def _pieces(data: Any) -> list[Any]:
    return [data[start : start + _COPY_BYTES] for start in range(0, len(data), _COPY_BYTES)]
