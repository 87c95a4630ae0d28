"""Checks of the paths of indexes and backups."""

import os
from typing import Any

from ..errors import InputError
from .scalars import shown


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def path(value: Any) -> str:
    """Return an absolute path, in which ~ has been expanded."""
    text = os.fsdecode(value) if isinstance(value, str | bytes | os.PathLike) else ""
    if not text:
        raise InputError(f"the path must be text or a Path, and not empty; it is {shown(value)}.")
    if "\0" in text:
        raise InputError(f"the path {shown(text)} holds a null character.")
    return os.path.abspath(os.path.expanduser(text))


def is_inside(path: str, folder: str) -> bool:
    """Tell whether `path` is the folder or lies below it, after following links."""
    real_folder = os.path.realpath(folder)
    return os.path.commonpath([os.path.realpath(path), real_folder]) == real_folder


def backup_path(value: Any, index_folder: str) -> str:
    """Return the absolute path of a backup, which must lie outside the index."""
    target = path(value)
    if is_inside(target, index_folder):
        raise InputError(f"{target} is inside the index. Put the backup elsewhere.")
    return target
