"""What `stats()` reports."""

import itertools
from collections.abc import Sequence
from typing import Any

from ..storage.folder import MANIFEST, Folder
from ..storage.run import LiveRun
from ..storage.verify import total_bytes
from .compaction import levels
from .compaction.activity import Counts
from .version import Version


def stats(folder: Folder, version: Version, activity: Counts) -> dict[str, Any]:
    view, files = version.view_and_files()
    runs = files.runs
    log_bytes = sum(log.size for log in files.logs)
    run_bytes = sum(live.run.description.size for live in runs)
    by_level = itertools.groupby(reversed(runs), lambda live: live.level)
    sizes = [_level_stats(level, list(level_runs)) for level, level_runs in by_level]
    return {
        **version.settings.shown(),
        **view.counts(),
        "memtable_rows": view.rows - sum(live.rows for live in runs),
        "runs": [_run_stats(live) for live in runs],
        "levels": len(sizes),
        "run_bytes": run_bytes,
        "log_bytes": log_bytes,
        "disk_bytes": run_bytes + log_bytes + total_bytes([folder.file(MANIFEST)]),
        "level_sizes": sizes,
        **vars(activity),
        "resident_bytes": sum(live.run.resident_bytes for live in runs),
    }


def _run_stats(live: LiveRun) -> dict[str, int]:
    return {
        "level": live.level,
        "rows": live.rows,
        "dead_rows": live.dead_rows,
        "leaves": live.run.leaves,
        "bytes": live.run.description.size,
    }


def _level_stats(level: int, runs: Sequence[LiveRun]) -> dict[str, int | None]:
    return {
        "level": level,
        "runs": len(runs),
        "rows": sum(live.rows for live in runs),
        "disk_bytes": sum(live.run.disk_bytes for live in runs),
        "capacity_bytes": levels.capacity(level) if level else None,
    }
