"""Exact nearest-neighbour search over series on disk, while new ones stream in.

Inserts go to an in-memory memtable sorted by invSAX key, flush to immutable sorted runs with fence
pointers, and merge by leveled compaction. A query fans out across the runs with one best-so-far.

Start with `open` for series of one length, `open_recordings` for long signals, `CoconutTree.build`
for a static index, and `read` for files.

The public interface is the names below, the handles that `connect` returns, and the `__all__` of
`coconut_lsm.summary`, `coconut_lsm.estimators` and `coconut_lsm.cluster`. Every other module is
private, and may change in any release.

Example:
    >>> import coconut_lsm
    >>> with coconut_lsm.open(None, length=4) as index:
    ...     ids = index.add([[1, 2, 3, 4], [4, 3, 2, 1]])
    ...     index.search([40, 30, 20, 10]).ids.tolist()
    [1]
"""

from . import summary
from .client import connect
from .errors import (
    CoconutError,
    CorruptionError,
    FormatVersionError,
    InputError,
    LockedError,
    StorageError,
)
from .handles.watch import Watch
from .kernels import kernel_info
from .mining.pairs import Pairs
from .readers import Batch, read
from .recordings.index import RecordingIndex, RecordingSnapshot, open_recordings
from .repair import repair
from .results.hits import Hits
from .series.index import Index, Snapshot, open
from .trees.tree import CoconutTree, CoconutTrie

__version__ = "0.2.0"

__all__ = [
    "Batch",
    "CoconutError",
    "CoconutTree",
    "CoconutTrie",
    "CorruptionError",
    "FormatVersionError",
    "Hits",
    "Index",
    "InputError",
    "LockedError",
    "Pairs",
    "RecordingIndex",
    "RecordingSnapshot",
    "Snapshot",
    "StorageError",
    "Watch",
    "connect",
    "kernel_info",
    "open",
    "open_recordings",
    "read",
    "repair",
    "summary",
]

# Pickles, reprs and tracebacks name these by their module, so it must be one that will stay.
for _class in (
    Batch,
    Hits,
    Pairs,
    *(globals()[name] for name in __all__ if name.endswith("Error")),
):
    _class.__module__ = __name__


def __dir__() -> list[str]:
    """Importing a private subpackage makes it an attribute too."""
    public = (*__all__, "cluster", "estimators")
    return [name for name in globals() if name in public or name.startswith("__")]
