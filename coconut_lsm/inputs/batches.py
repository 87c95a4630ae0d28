"""What applies to every column of a batch, whether it holds series, ids, times or labels."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import InputError

MAX_BATCH = 2**31 - 1  # Rows.


def listed(values: Any) -> list[Any]:
    """Return the items of a collection. Anything else, including text, becomes a list of one."""
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        return [values]
    return np.atleast_1d(values).tolist() if isinstance(values, np.ndarray) else list(values)


def one_each(name: str, count: int, rows: int) -> None:
    """Raise InputError unless a column of `count` entries has one entry per row."""
    if count != rows:
        raise InputError(f"{name} has {count} entries for {rows} series. Pass one for each.")
