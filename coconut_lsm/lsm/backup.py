"""A checked copy of an open index."""

import os
from typing import Any

from ..storage import manifest
from ..storage.folder import clear_errors, staged, write_file
from ..storage.run import Run
from ..storage.verify import verify_log, verify_run
from .version import Version

_COPY_BYTES = 8 << 20


def backup(version: Version, path: str) -> None:
    """Copy a version's files to a new folder, checking them on the way.

    The bytes come from the memory maps, which stay valid even if a merge removes a file meanwhile.
    """
    files = version.files()
    summarizer = version.summarizer
    # The active log keeps growing, so its copy ends at the size that the manifest will give.
    memtable_log_sizes = {entry.name: entry.size for entry in files.memtable_logs}
    with clear_errors(path), staged(path) as target:
        for run in (live.run for live in files.runs):
            # A fresh Run has no pages marked as checked, so every byte is checked again.
            verify_run(Run.from_map(run.data, run.path, run.description, run.stores, summarizer))
            write_file(target.file(os.path.basename(run.path)), _in_chunks(run.data))
        for log in files.logs:
            name = os.path.basename(log.path)
            size = memtable_log_sizes.get(name, log.size)
            if name in memtable_log_sizes:  # The other logs were checked with their runs.
                verify_log(log.prefix(size), summarizer)
            chunks = (chunk for part in log.sealed_copy(size) for chunk in _in_chunks(part))
            write_file(target.file(name), chunks)
        target.number_from(1)
        manifest.commit(target, files.manifest())


def _in_chunks(data: Any) -> list[Any]:
    return [data[start : start + _COPY_BYTES] for start in range(0, len(data), _COPY_BYTES)]
