"""Repair, which copies the intact parts of a damaged index to a new one, and reports the rest."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from .. import inputs
from ..columns import TEXT_COLUMNS
from ..errors import InputError, LockedError, StorageError
from ..lsm import recovery
from ..lsm.writer import Writer
from ..storage import manifest
from ..storage.folder import LOCK, Folder, clear_errors, staged, storage_error
from ..storage.manifest import Manifest
from .salvage import DamagedIndex
from .samples import SampleRescue
from .series import SeriesRescue

_WRITER_MEMORY_BYTES = 256 << 20


def repair(
    path: str | os.PathLike[str], destination: str | os.PathLike[str], *, threads: int | None = None
) -> dict[str, Any]:
    """Copy everything that is intact in a damaged index to a new one, and report what was lost.

    Args:
        path: an index of series or of recordings. It is only read.
        destination: a new folder, outside the index.
        threads: as for `open`.

    Returns:
        A dictionary that can be written as JSON, with these keys.

        - `kept`: the number of series, or of samples, in the new index;
        - `lost_ids`: the ids of the series that could not be copied;
        - `lost_labels`: the ids of the series that were copied without their label;
        - `lost_samples`: [recording, start, stop] for each range of samples that is now a gap;
        - `exact`: whether these lists describe every difference between the two indexes. If it is
          False, some writes could not be read at all. Their data is missing too, and data that
          they deleted or replaced may have reappeared;
        - `problems`: a line of text for each fault that was found.

    Raises:
        LockedError: a writer has the index open.
        InputError: `path` holds no index, or holds a static tree. Or `destination` is inside the
            index, or is not empty.

    Example:
        >>> with coconut_lsm.open("old.coconut", length=4) as index:
        ...     ids = index.add(np.eye(4))
        >>> report = coconut_lsm.repair("old.coconut", "new.coconut")
        >>> report["kept"], report["lost_ids"], report["exact"]
        (4, [], True)
    """
    source, target = inputs.path(path), inputs.path(destination)
    if inputs.is_inside(target, source):
        raise InputError(f"{target} is inside the damaged index. Choose a folder elsewhere.")
    with clear_errors(source), _without_writer(Folder(source)):
        damaged = DamagedIndex(Folder(source), inputs.thread_count(threads))
        if damaged.settings.kind not in ("series", "recordings"):
            raise InputError(
                f"{source} is a static {damaged.settings.kind}. Build it again from its source."
            )
        losses = ["ids", *(column.name for column in TEXT_COLUMNS), "samples"]
        report: dict[str, Any] = {f"lost_{name}": [] for name in losses}
        rescue_class = SeriesRescue if damaged.settings.kind == "series" else SampleRescue
        rescue = rescue_class(damaged, report)
        with _errors_with_repair_advice(target), staged(target) as folder:
            content = Manifest(damaged.settings, catalog=rescue.catalog)
            manifest.commit(folder, content)
            version = recovery.recover(folder, content, rescue.kind, damaged.summarizer)
            writer = Writer(folder, version, _WRITER_MEMORY_BYTES, sync=True)
            writer.start()
            try:
                report["kept"] = rescue.write(writer)
            finally:
                writer.close()
    return {**report, "exact": damaged.has_manifest and rescue.exact, "problems": damaged.problems}


@contextlib.contextmanager
def _without_writer(folder: Folder) -> Iterator[None]:
    """Keep writers out. A merge would remove files, which would then be reported as lost."""
    try:
        if LOCK in folder.names():  # Locking would create the file, and repair must only read.
            with contextlib.suppress(OSError):  # The disk may be read-only.
                folder.lock()
    except LockedError:
        raise LockedError(
            f"{folder.path} is open for writing. Close that handle, then repair it."
        ) from None
    try:
        yield
    finally:
        folder.unlock()


@contextlib.contextmanager
def _errors_with_repair_advice(target: str) -> Iterator[None]:
    """Replace the advice in storage errors. The writer's advice is about a handle to reopen."""
    try:
        yield
    except OSError as error:
        wrapped = error.__cause__ if isinstance(error, StorageError) else None
        cause = wrapped if isinstance(wrapped, OSError) else error
        raise storage_error(target, cause, "Remove the cause and repair again.") from cause
