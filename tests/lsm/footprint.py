"""The memory that a handle keeps. Unlike tracemalloc, this costs nothing between readings."""

import gc
import logging
import sys
import types

import numpy as np

from tests.durability.file_systems import wait_until_idle

SHARED = (type, types.ModuleType, types.FunctionType, types.BuiltinFunctionType, logging.Logger)


def memory_bytes(index):
    """Of every object that it reaches, once it is idle. Mapped files do not count."""
    wait_until_idle(index)
    seen, waiting = {}, [index]
    while waiting:
        if id(item := waiting.pop()) not in seen and not isinstance(item, SHARED):
            seen[id(item)] = item
            waiting += [item.base] if isinstance(item, np.ndarray) else gc.get_referents(item)
    return sum(map(sys.getsizeof, seen.values()))
