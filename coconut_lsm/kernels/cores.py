"""Counts the threads that this process can keep busy."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

ROOT = Path("/")  # Tests replace this with a folder that has their own proc/ and sys/.


def usable() -> int:
    """Return the number of visible cores, or the CPU quota if that is lower.

    A container sees all the cores of its host, but is throttled once it has used its quota.
    """
    if hasattr(os, "sched_getaffinity"):
        visible = len(os.sched_getaffinity(0))
    else:
        visible = os.cpu_count() or 1
    return min([visible, *_quotas(ROOT)])


@functools.cache
def _quotas(root: Path) -> list[int]:
    """Return the CPU quotas of this process's cgroup and its ancestors, in cores, rounded up."""
    quotas = []
    for folder, file_names in _quota_files(root):
        # If there is no quota, cgroup v2 writes "max", which is no integer, and v1 writes -1.
        with contextlib.suppress(OSError, ValueError):
            text = " ".join((folder / name).read_text() for name in file_names)
            quota, period = map(int, text.split())
            if quota > 0 and period > 0:
                quotas.append(-(-quota // period))
    return quotas


def _quota_files(root: Path) -> Iterator[tuple[Path, list[str]]]:
    """Yield each folder that may hold a quota, with the files that give the quota and its period.

    A container may be told the path that its cgroup has on the host, while that cgroup is mounted
    at the top of its own tree. Trying every ancestor of the path covers that case too.
    """
    try:
        lines = os.fsdecode((root / "proc/self/cgroup").read_bytes()).splitlines()
    except OSError:
        return
    for line in lines:
        # A line reads "number:controllers:path". In cgroup v2, it lists no controllers.
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            mounts = {""}
            file_names = ["cpu.max"]
        elif "cpu" in controllers.split(","):
            mounts = {"cpu", controllers}
            file_names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        own_group = PurePosixPath(path.lstrip("/"))
        for group in (own_group, *own_group.parents):
            for mount in mounts:
                yield root / "sys/fs/cgroup" / mount / group, file_names
