"""Checking every stored byte, and the structure that the bytes make."""

import contextlib
from collections.abc import Iterable

from ..kernels.layout import PAGE
from ..summary._summarizer import Summarizer
from . import files, framing
from .log import Log
from .run import MAGIC, Run, read_description
from .structure import fault_in


def verify_run(run: Run) -> None:
    """Check a run and its logs. Pages that it has checked before are taken as good."""
    framing.check_stamp(run.data, MAGIC, run.path)
    read_description(run.data, run.path)
    pages, step = -(-run.description.body // PAGE), 4096
    if any(len(run.bad_pages(first, min(pages, first + step))) for first in range(0, pages, step)):
        raise run.damaged()
    for log in run.logs:
        log.check_sealed()
        verify_log(log, run.summarizer)
    verify_structure(run, run.path)


def verify_structure(run: Run, name: str) -> None:
    if fault := fault_in(run):
        raise framing.damaged(name, fault)


def verify_log(log: Log, summarizer: Summarizer) -> None:
    for _ in log.records(summarizer):
        pass


def total_bytes(paths: Iterable[str]) -> int:
    total = 0
    for path in paths:
        with contextlib.suppress(FileNotFoundError):
            total += files.system.size(path)
    return total
