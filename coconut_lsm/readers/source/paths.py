"""Turn the path that a user gives into the path of the file to open."""

import os

from ... import inputs


def as_given(path: str | os.PathLike[str]) -> str:
    """Check a path and expand its `~`. A relative path stays relative, since messages show it."""
    inputs.path(path)
    return os.path.expanduser(os.fsdecode(path))


def wfdb_header(path: str, format: str | None) -> str:
    """Return the path of the header if `path` names a WFDB record, and otherwise `path` itself.

    For example, both `100` and `100.dat` become `100.hea` if that file exists.
    """
    if format not in (None, "wfdb") or path == "-":
        return path
    base, suffix = os.path.splitext(path)
    if suffix.lower() == ".dat" and os.path.isfile(base + ".hea"):
        return base + ".hea"
    if not os.path.exists(path) and os.path.isfile(path + ".hea"):
        return path + ".hea"
    return path
