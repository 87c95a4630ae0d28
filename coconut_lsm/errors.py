"""The errors that coconut_lsm raises. Each says what is wrong, where, and what to do."""

__all__ = [
    "CoconutError",
    "CorruptionError",
    "FormatVersionError",
    "InputError",
    "LockedError",
    "StorageError",
]


class CoconutError(Exception):
    """The base of every error below."""


class InputError(CoconutError, ValueError):
    """An argument or an input file cannot be used.

    Nothing was changed, but for what `ingest`, or a client's write in parts, had already stored.
    """


class LockedError(CoconutError):
    """Another handle has the index open for writing."""


class CorruptionError(CoconutError):
    """A stored file is damaged or missing. The message names it."""


class FormatVersionError(CoconutError):
    """A stored file was written by a newer release."""


class StorageError(CoconutError, OSError):
    """The file system refused an operation: a full disk, an I/O error, no permission."""
