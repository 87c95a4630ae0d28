"""What `stats()` reports."""

from typing import Any

from ..storage.folder import MANIFEST, Folder
from ..storage.run import LiveRun
from ..storage.verify import total_bytes
from .compaction import levels as policy
from .version import Version


def stats(folder: Folder, version: Version) -> dict[str, Any]:
    with version.lock:
        view, runs, logs = version.view(), version.runs, sum(log.size for log in version.logs())
    levels = policy.levels([live.weight for live in runs])
    run_bytes = sum(live.run.description.size for live in runs)
    return {
        **version.settings.shown(),
        **view.counts(),
        "memtable_rows": view.rows - sum(live.rows for live in runs),
        "runs": [_run_stats(live, level) for live, level in zip(runs, levels, strict=True)],
        "levels": len(set(levels)),
        "run_bytes": run_bytes,
        "log_bytes": logs,
        "disk_bytes": run_bytes + logs + total_bytes([folder.file(MANIFEST)]),
    }


def _run_stats(live: LiveRun, level: int) -> dict[str, int]:
    size = live.run.description.size
    return {
        "level": level,
        "rows": live.rows,
        "dead_rows": live.dead_rows,
        "leaves": live.run.leaves,
        "bytes": size,
    }
