"""Time the demo's calls, and compare their answers with a scan. Nothing here uses the index."""

import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ...errors import CoconutError
from ...kernels.layout import Array

_T = TypeVar("_T")


def normalize_in_place(rows: Array) -> Array:
    """Give each row a mean of 0 and a standard deviation of 1, and return the same array."""
    rows -= rows.mean(axis=1, keepdims=True)
    rows /= np.sqrt(np.einsum("ij,ij->i", rows, rows) / rows.shape[1])[:, None]
    return rows


def timed(call: Callable[..., _T], *arguments: object, **options: object) -> tuple[_T, float]:
    """Return the result of a call, and the seconds that it took."""
    start = time.perf_counter()
    result = call(*arguments, **options)
    return result, time.perf_counter() - start


def require_equal(from_index: ArrayLike, from_scan: ArrayLike) -> None:
    if not np.array_equal(from_index, from_scan):
        raise CoconutError(
            f"the index found {np.asarray(from_index).tolist()}, but the scan found "
            f"{np.asarray(from_scan).tolist()}. This is a fault in coconut-lsm: please report it."
        )
