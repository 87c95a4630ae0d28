"""Checks of single values: numbers, flags, choices and sizes."""

import math
import operator
import re
from collections.abc import Collection
from typing import Any

import numpy as np

from ..kernels import cores
from ..kernels.layout import HIGHEST
from ..messages import Option, invalid_value, warn

MAX_FLOAT = float(np.finfo(np.float64).max)
_MAX_THREADS = 4096
_MAX_SHOWN = 60  # The characters of a value that a message quotes.

_SIZE = re.compile(r"\s*(?P<number>\d{1,18}(?:\.\d+)?)\s*(?:(?P<unit>[kmgt])i?)?b?\s*")
_UNIT_BYTES = {None: 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40}
_MIN_LIKELY_BYTES = 1 << 16  # A smaller size without a unit was probably meant as megabytes.


def shown(value: Any) -> str:
    """Return a value as a message quotes it. A long one is cut short."""
    text = repr(value.item() if isinstance(value, np.number | np.str_ | np.bool_) else value)
    return text if len(text) <= _MAX_SHOWN else text[: _MAX_SHOWN - 3] + "..."


def whole(name: str, value: Any, least: int, most: int = HIGHEST) -> int:
    """Return a whole number from `least` to `most`. Floats and bools are refused."""
    try:
        number = None if isinstance(value, bool | np.bool_) else operator.index(value)
    except TypeError:
        number = None
    if number is None or not least <= number <= most:
        allowed = f"of at least {least}" if most == HIGHEST else f"from {least} to {most:,}"
        raise invalid_value(name, f"must be a whole number {allowed}, not {shown(value)}.")
    return number


def real(name: str, value: Any, most: float = math.inf) -> float:
    """Return a number from 0 to `most`, as a float. An int too large for one becomes infinity."""
    is_number = isinstance(value, int | float | np.integer | np.floating)
    if not is_number or isinstance(value, bool) or not 0 <= value <= most:
        allowed = "of at least 0" if most == math.inf else f"from 0 to {most:g}"
        raise invalid_value(name, f"must be a number {allowed}, not {shown(value)}.")
    return math.inf if isinstance(value, int) and value > MAX_FLOAT else float(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        known = ", ".join(map(repr, choices))
        raise invalid_value(name, f"must be one of {known}, not {shown(value)}.")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise invalid_value(name, f"must be True or False, not {shown(value)}.")
    return bool(value)


def thread_count(value: Any) -> int:
    """Return the number of threads to use. None means as many as the process can keep busy."""
    return cores.usable() if value is None else whole("threads", value, 1, _MAX_THREADS)


def memory_bytes(value: Any) -> int:
    """Convert `memory`, which is a number of bytes or a size such as "256MB", to bytes."""
    if isinstance(value, str):
        match = _SIZE.fullmatch(value.lower())
        size = int(float(match["number"]) * _UNIT_BYTES[match["unit"]]) if match else 0
        if not size:
            raise invalid_value(
                "memory", f'must be bytes or a size such as "256MB", not {shown(value)}.'
            )
        has_unit = not value.strip()[-1].isdigit()
    else:
        size = whole("memory", value, 1)
        has_unit = False
    if not has_unit and size < _MIN_LIKELY_BYTES:
        warn(
            f"a memory of {size:,} bytes makes writing slow. For megabytes, use ",
            Option("memory", f"{size}MB"),
            ".",
        )
    return size
