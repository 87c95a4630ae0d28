"""Private: checks what callers pass, once, at the public edge, and gives it a known type and shape.

Each check is named for what it returns, as in `k = inputs.whole("k", k, 1)`, and raises InputError
for anything else. A `name` parameter is how the error message refers to the value.
"""

from .arrays import (
    MAX_CHANNELS,
    MAX_LENGTH,
    MAX_POINTS,
    MAX_RAW,
    finite,
    length_of,
    numbers,
    rows,
    stored,
    unbounded,
)
from .batches import MAX_BATCH, listed, one_each
from .ids import integers, is_one_id, new_ids, offsets, repeated_id, rising, wanted_ids
from .paths import backup_path, is_inside, is_path, path
from .scalars import MAX_FLOAT, choice, flag, memory_bytes, real, shown, thread_count, whole
from .texts import MAX_LABEL_BYTES, labels, text

__all__ = [
    "MAX_BATCH",
    "MAX_CHANNELS",
    "MAX_FLOAT",
    "MAX_LABEL_BYTES",
    "MAX_LENGTH",
    "MAX_POINTS",
    "MAX_RAW",
    "backup_path",
    "choice",
    "finite",
    "flag",
    "integers",
    "is_inside",
    "is_one_id",
    "is_path",
    "labels",
    "length_of",
    "listed",
    "memory_bytes",
    "new_ids",
    "numbers",
    "offsets",
    "one_each",
    "path",
    "real",
    "repeated_id",
    "rising",
    "rows",
    "shown",
    "stored",
    "text",
    "thread_count",
    "unbounded",
    "wanted_ids",
    "whole",
]
