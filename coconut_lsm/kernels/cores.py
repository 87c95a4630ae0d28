"""How many threads this process can keep busy."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

ROOT = Path("/")  # tests put their own /proc and /sys under another


def usable() -> int:
    """A container sees all of its host's cores, but is throttled once it has used its quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    visible = len(affinity(0)) if affinity else os.cpu_count() or 1
    return min([visible, *_quotas(ROOT)])


@functools.cache
def _quotas(root: Path) -> list[int]:
    """In cores, rounded up. A cgroup is bound by its own quota and by those of all above it."""
    quotas = []
    for folder, names in _cgroups(root):
        with contextlib.suppress(OSError, ValueError):  # with no quota, version 2 says "max"
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            if quota > 0 and period > 0:  # and version 1 says -1
                quotas.append(-(-quota // period))
    return quotas


def _cgroups(root: Path) -> Iterator[tuple[Path, list[str]]]:
    """Each folder that may hold a quota, and the files that give it and its period.

    A container may be told its path on the host, yet have its own cgroup mounted at the top.
    """
    try:
        lines = os.fsdecode((root / "proc/self/cgroup").read_bytes()).splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            mount, names = "", ["cpu.max"]
        elif "cpu" in controllers.split(","):
            mount, names = "cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        own = PurePosixPath(path.lstrip("/"))
        for group in (own, *own.parents):
            for name in {mount, controllers}:
                yield root / "sys/fs/cgroup" / name / group, names
