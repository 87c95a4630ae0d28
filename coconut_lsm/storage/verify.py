"""Verifying the checksums and the structure of runs and logs."""

import contextlib
from collections.abc import Iterable

from ..kernels.layout import PAGE
from ..summary._summarizer import Summarizer
from . import files, framing
from .log import Log
from .run import MAGIC, Run, read_description
from .structure import find_fault

_STEP_PAGES = 4096


def verify_run(run: Run) -> None:
    """Check a run and its logs. Pages that the run has already checked are not read again."""
    framing.check_stamp(run.data, MAGIC, run.path)
    read_description(run.data, run.path)
    pages = -(-run.description.body // PAGE)
    for first in range(0, pages, _STEP_PAGES):
        if len(run.bad_pages(first, min(pages, first + _STEP_PAGES))):
            raise run.damaged()
    for log in run.logs:
        log.check_sealed()
        verify_log(log, run.summarizer)
    verify_structure(run, run.path)


def verify_structure(run: Run, name: str) -> None:
    """Raise CorruptionError if a run was written wrongly. The error calls the run `name`."""
    if fault := find_fault(run):
        raise framing.damaged(name, fault)


def verify_log(log: Log, summarizer: Summarizer) -> None:
    for _ in log.records(summarizer):  # Reading a record checks it.
        pass


def total_bytes(paths: Iterable[str]) -> int:
    """Return the total size of the files that still exist."""
    total = 0
    for path in paths:
        with contextlib.suppress(FileNotFoundError):
            total += files.system.size(path)
    return total
