"""Looking after an open index: statistics, verification and backup."""

import os
from typing import Any

from ..storage import manifest
from ..storage.folder import MANIFEST, Folder, clear_errors, staged, write_file
from ..storage.run import LiveRun, Run
from ..storage.verify import total_bytes, verify_log, verify_run
from ..summary._summarizer import Summarizer
from . import policy
from .state import State

_COPY_BYTES = 8 << 20


def stats(folder: Folder, state: State) -> dict[str, Any]:
    with state.lock:
        view, runs, logs = state.view(), state.runs, sum(log.size for log in state.logs())
    levels = policy.levels([live.weight for live in runs])
    run_bytes = sum(live.run.description["size"] for live in runs)
    counts: dict[str, Any] = {"series": view.rows}
    if state.windowed:
        samples = sum(recording.size for recording in view.recordings.values())
        counts = {"windows": view.rows, "recordings": len(view.recordings), "samples": samples}
    return {
        **state.settings.shown(),
        **counts,
        "memtable_rows": view.rows - sum(live.rows for live in runs),
        "runs": [_run_stats(live, level) for live, level in zip(runs, levels, strict=True)],
        "levels": len(set(levels)),
        "run_bytes": run_bytes,
        "log_bytes": logs,
        "disk_bytes": run_bytes + logs + total_bytes([folder.file(MANIFEST)]),
    }


def _run_stats(live: LiveRun, level: int) -> dict[str, int]:
    size = live.run.description["size"]
    return {
        "level": level,
        "rows": live.rows,
        "dead_rows": live.dead_rows,
        "leaves": live.run.leaves,
        "bytes": size,
    }


def verify(folder: Folder, summarizer: Summarizer) -> None:
    """Check the files as they are on disk, whatever this handle has already seen of them."""
    verified: set[int] = set()

    def check(content: manifest.Manifest) -> None:
        # Open everything first, so that a merge has little time to take a file away.
        runs = [manifest.open_run(folder, entry, summarizer) for entry in content["runs"]]
        for log in manifest.open_logs(folder, content):
            verify_log(log, summarizer, live=True)
        for run in runs:
            if run.description["salt"] not in verified:
                verify_run(run)
                verified.add(run.description["salt"])

    with clear_errors(folder.path):
        manifest.consistently(folder, check)


def backup(state: State, path: str) -> None:
    """Copy from the maps, which outlive any file that a merge removes meanwhile."""
    with state.lock:
        runs, counters = state.runs, state.counters()
        logs, entries = list(state.logs()), [memtable.log.entry() for memtable in state.memtables]
    # The active log grows without the lock, so its size is read once: for the manifest's entry.
    sizes = {entry["name"]: entry["size"] for entry in entries}
    summarizer = state.summarizer
    with clear_errors(path), staged(path) as folder:
        for live in runs:
            verify_run(Run.over(live.run.data, live.run.path, live.run.description, (), summarizer))
            write_file(_beside(folder, live.run.path), _pieces(live.run.data))
        for log in logs:
            size = sizes.get(os.path.basename(log.path), log.size)
            verify_log(log.prefix(size), summarizer)
            pieces = (piece for part in log.sealed_copy(size) for piece in _pieces(part))
            write_file(_beside(folder, log.path), pieces)
        folder.number_from(1)
        manifest.commit(folder, state.settings, runs, logs=entries, **counters)


def _beside(folder: Folder, path: str) -> str:
    return folder.file(os.path.basename(path))


def _pieces(data: Any) -> list[Any]:
    return [data[start : start + _COPY_BYTES] for start in range(0, len(data), _COPY_BYTES)]
