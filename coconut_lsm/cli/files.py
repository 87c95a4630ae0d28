"""Read the files that a command names, with a progress bar and a report for each."""

from typing import Any

from ..readers import Files
from .terminal import print_note, progress_callback


def open_files(paths: list[str], length: int | None, options: dict[str, Any]) -> Files:
    """Prepare to read the files. Nothing is read until a batch is asked for."""
    return Files(paths, length, options, report=print_note, progress_for=progress_callback)
