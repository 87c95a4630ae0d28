"""Checking an index: the bytes and structure of every run, and the order of the levels."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..storage import framing, manifest
from ..storage.folder import MANIFEST, Folder, clear_errors
from ..storage.log import Log
from ..storage.run import LiveRun
from ..storage.verify import verify_run, verify_structure
from .version import Version


def verify(folder: Folder, version: Version) -> None:
    """Check the files as they are on disk, whatever this handle has already seen of them."""
    verified: set[int] = set()

    def check(content: manifest.Manifest) -> None:
        # Open everything first, so that a merge has little time to take a file away.
        runs = [entry.with_dead(entry.open(folder, version.summarizer)) for entry in content.runs]
        for log in [Log.open(folder, entry) for entry in content.logs]:
            log.read_to_end(version.summarizer)
        for run in (live.run for live in runs):
            if run.description.salt not in verified:
                verify_run(run)
                verified.add(run.description.salt)
        _verify_levels(runs, folder.file(MANIFEST))

    with clear_errors(folder.path):
        manifest.consistently(folder, check)
    for run in version.memtable_runs():
        verify_structure(run, f"the memtable of {folder.path}")


def _verify_levels(runs: Sequence[LiveRun], path: str) -> None:
    """Check that the levels agree with the order of `runs`, which go from oldest to newest."""
    if any(older.level < newer.level for older, newer in itertools.pairwise(runs)):
        raise framing.damaged(path, "puts a run in a deeper level than an older one")
    spans = [live.run.ranges["sequences"] for live in runs if "sequences" in live.run.ranges]
    if any(older[1] >= newer[0] for older, newer in itertools.pairwise(spans)):
        raise framing.damaged(path, "names runs whose spans of arrival overlap")
    for live in runs:
        bits = np.empty(0, np.uint8) if live.dead is None else live.dead
        if np.count_nonzero(np.unpackbits(bits)) != live.dead_rows:
            raise framing.damaged(path, f"miscounts the dead rows of {live.run.path}")
